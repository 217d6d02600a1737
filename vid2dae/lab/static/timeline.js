// What lies over a clip's plot: the cursor of the frame shown, and the two handles of the time range.

import { clip } from "./clip.js";
import { $, clamp } from "./dom.js";
import { pause } from "./viewer.js";

const STEPS = {
  ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1,
  PageDown: -10, PageUp: 10, Home: -Infinity, End: Infinity,
};

/** Fires "range" with { end: "first" or "last", index } when a handle is moved. */
export const timeline = $("timeline");
let range = { first: 0, last: 0 };
let held = null; // "first", "last" or "cursor"

export function showRange(first, last) {
  range = { first, last };
  for (const [end, index] of Object.entries(range)) {
    $(end).style.left = `${share(index)}%`;
    Object.assign($(end), { ariaValueMin: 0, ariaValueMax: clip.last, ariaValueNow: index });
    $(end).ariaValueText = `${clip.timeOf(index).toFixed(2)} seconds`;
  }
  $("before").style.width = `${share(first)}%`;
  $("after").style.width = `${100 - share(last)}%`;
  showCursor();
}

const share = (index) => (100 * clip.timeOf(index)) / (clip.timeOf(clip.last) || 1);

function showCursor() {
  $("cursor").style.left = `${share(clip.index)}%`;
}

/** The picture follows a handle, so that the student sees where the range starts or ends. */
function move(what, wanted) {
  const [low, high] = { first: [0, range.last - 1], last: [range.first + 1, clip.last] }[what] ?? [0, clip.last];
  const index = clamp(wanted, low, high);
  pause();
  clip.seek(index);
  if (what in range) timeline.dispatchEvent(new CustomEvent("range", { detail: { end: what, index } }));
}

function drag({ clientX }) {
  const { left, width } = timeline.getBoundingClientRect();
  if (held) move(held, clip.nearest(((clientX - left) / width) * clip.timeOf(clip.last)));
}

timeline.onpointerdown = (event) => {
  if (event.button) return;
  held = event.target.id in range ? event.target.id : "cursor";
  timeline.setPointerCapture(event.pointerId);
  if (held === "cursor") drag(event);
};
timeline.onpointermove = drag;
timeline.onpointerup = timeline.onpointercancel = () => (held = null);
timeline.onkeydown = (event) => {
  const end = event.target.id;
  if (event.key in STEPS) move(end, range[end] + STEPS[event.key] * (event.shiftKey ? 10 : 1));
  else if (event.key === "Enter") $("corrections").requestSubmit();
  else return;
  event.preventDefault();
};
clip.addEventListener("seek", showCursor);
