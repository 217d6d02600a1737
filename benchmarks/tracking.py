"""Time, memory and accuracy of `vid2dae track`, beside a bare read loop, a full-frame HSV loop and trackpy.

    python benchmarks/tracking.py [--quick] [CLIP...]

Needs FFmpeg on the PATH, Linux or macOS, and for its row `pip install trackpy`. Each CLIP given is timed
against the read loop too. vid2dae is timed as a whole process, and the others without their start-up.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np

from vid2dae.video.drawing.render import Rig, pictures, wall, with_noise

SIZES = {"720p": (1280, 720), "1080p": (1920, 1080), "4K": (3840, 2160)}
FPS = 30
PERIOD = 2  # seconds; one swing is rendered, and repeated to make a clip of any length
RADIUS = 0.025  # of the picture's height
# The slow methods are run on this many frames, and their time is scaled to the clip.
FRAMES_RUN = {"read": None, "hsv": 120, "trackpy": 8}
NAMES = {"read": "read loop", "hsv": "full-frame HSV", "trackpy": "trackpy"}


def truth(t, size):
    angle = 0.7 * np.cos(2 * np.pi * t / PERIOD)
    return (np.multiply(size, (0.503, 0.101)) + 0.7 * size[1] * np.c_[np.sin(angle), np.cos(angle)])[:, None]


def render(path, name):
    size = SIZES[name]
    rig = Rig(lambda t: truth(t, size), [(190, 85, 30)], RADIUS * size[1], (0.503 * size[0], 0.101 * size[1]))
    source = f"-f rawvideo -pix_fmt bgr24 -s {size[0]}x{size[1]} -r {FPS} -i -"
    codec = f"-c:v libx264 -preset superfast -crf 24 -g {FPS} -pix_fmt yuv420p"
    with subprocess.Popen(
        ["ffmpeg", "-v", "error", *source.split(), *codec.split(), path], stdin=-1
    ) as ffmpeg:
        for picture in with_noise(pictures(rig, wall(*size), np.arange(PERIOD * FPS) / FPS, 0.25 / FPS), 3):
            ffmpeg.stdin.write(picture.data)


def repeated(swing, seconds):
    path = swing.with_stem(f"{swing.stem}-{seconds}")
    loops = str(seconds // PERIOD - 1)
    subprocess.run(
        ["ffmpeg", "-v", "error", "-y", "-stream_loop", loops, "-i", swing, "-c", "copy", path], check=True
    )
    return path


def by_hsv(frame):
    mask = cv2.inRange(cv2.cvtColor(frame, cv2.COLOR_BGR2HSV), (100, 110, 60), (125, 255, 255))
    for operation in (cv2.MORPH_OPEN, cv2.MORPH_CLOSE):
        mask = cv2.morphologyEx(mask, operation, np.ones((5, 5), np.uint8))
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    moments = cv2.moments(max(outlines, key=cv2.contourArea))
    return moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]


def by_trackpy(frame):
    """Told the marker's size, and given blue less red, in which it is the only bright spot."""
    blue = cv2.subtract(frame[..., 0], frame[..., 2])
    radius = RADIUS * len(frame)
    settings = {"diameter": int(2.6 * radius) | 1, "noise_size": radius / 4, "topn": 1, "characterize": False}
    spots = sys.modules["trackpy"].locate(blue, **settings)
    return spots.x.iloc[0], spots.y.iloc[0]


def peer(path, method):
    """Runs in a process of its own, and prints what it found and its wall and CPU time per frame."""
    if method == "trackpy":
        __import__("trackpy")
    locate = {"read": lambda _: (np.nan, np.nan), "hsv": by_hsv, "trackpy": by_trackpy}[method]
    began, used, found = time.perf_counter(), time.process_time(), []
    capture = cv2.VideoCapture(path)
    while len(found) != FRAMES_RUN[method] and (frame := capture.read()[1]) is not None:
        found.append(locate(frame))
    print(
        json.dumps(
            [found, (time.perf_counter() - began) / len(found), (time.process_time() - used) / len(found)]
        )
    )


def child(*words):
    """Output, wall seconds, CPU seconds and peak megabytes of a Python process."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, words)], stdout=-1, stderr=subprocess.DEVNULL
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {words}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return output, time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes


def ours(clip, folder):
    _, *cost = child("-m", "vid2dae", "track", clip, "-o", folder / "track.csv")
    return np.genfromtxt(folder / "track.csv", delimiter=",", skip_header=1)[:, 1:3], *cost


def compare(label, clip, folder, methods, size=None):
    results = {"vid2dae": ours(clip, folder)}
    frames = len(results["vid2dae"][0])
    for method in methods:
        output, _, _, megabytes = child(__file__, "--peer", clip, method)
        found, seconds, cpu = json.loads(output)
        results[NAMES[method]] = np.array(found), seconds * frames, cpu * frames, megabytes
    for name, (found, seconds, cpu, megabytes) in results.items():
        error = ""
        if size and name != NAMES["read"]:
            miss = found - truth(np.arange(len(found)) / FPS, size)[:, 0]
            error = f"{np.sqrt(np.nanvar(miss, axis=0).sum()):.2f}"  # a constant offset changes no physics
        ratio = seconds / results[NAMES["read"]][1]
        print(
            f"| {label} | {name} | {seconds:.1f} | {ratio:.2f} | {cpu:.1f} | {megabytes:.0f} | {error} |",
            flush=True,
        )


def main(quick, clips):
    methods = [method for method in NAMES if method != "trackpy" or find_spec("trackpy")]
    seconds = 6 if quick else 24
    print("| Clip | Method | Time (s) | × read loop | CPU (s) | Peak (MB) | RMS error (px) |")
    print("|---|---|---:|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label in ["720p"] if quick else SIZES:
            child(
                __file__, "--render", folder / f"{label}.mp4", label
            )  # keeps this process's peak memory low
            compare(
                f"{label}, {seconds} s",
                repeated(folder / f"{label}.mp4", seconds),
                folder,
                methods,
                SIZES[label],
            )
        for clip in clips:
            compare(clip.name, clip, folder, ["read"])
        label = "720p" if quick else "1080p"
        short, long = (ours(repeated(folder / f"{label}.mp4", length), folder)[3] for length in (6, 60))
    print(f"\nPeak memory at {label}: {short:.0f} MB for 6 s, and {long:.0f} MB for 60 s.")
    print(f"`vid2dae --help`: {min(child('-m', 'vid2dae', '--help')[1] for _ in range(3)):.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clips", nargs="*", type=Path, metavar="CLIP")
    parser.add_argument("--quick", action="store_true", help="720p only, and a short clip")
    parser.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--render", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.peer:
        peer(*arguments.peer)
    elif arguments.render:
        render(*arguments.render)
    else:
        main(arguments.quick, arguments.clips)
