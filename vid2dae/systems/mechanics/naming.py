"""Names for coordinates that clash with no column."""

from collections.abc import Sequence
from dataclasses import replace

from vid2dae.systems.mechanics.joints import Free, Joint


def named(joints: Sequence[Joint], taken: Sequence[str]) -> list[Joint]:
    """Angles become theta, distances along a line s, and free columns their name after a d."""
    stems = ["theta" if j.is_angle else f"d{j.column}" if isinstance(j, Free) else "s" for j in joints]
    used, result = set(taken), []
    for i, (joint, stem) in enumerate(zip(joints, stems, strict=True)):
        number = stems[: i + 1].count(stem) if stems.count(stem) > 1 else ""
        options = (f"{choice}{number}" for choice in (stem, "phi" if joint.is_angle else "u", "q"))
        name = next((name for name in options if name not in used), f"{stem}{number}")
        while name in used:
            name += "_"
        used.add(name)
        result.append(replace(joint, name=name))
    return result
