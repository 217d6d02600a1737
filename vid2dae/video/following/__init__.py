"""Following markers from frame to frame."""
