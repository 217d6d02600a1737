// Pointing at the picture, with the mouse or the keys: the markers, or the two ends of a ruler.

import { clip } from "./clip.js";
import { $, shape, write } from "./dom.js";
import { cross, inPicture, onStage, pause, pixelUnder, shownFrame, step } from "./viewer.js";

const NEAR = 8; // screen pixels: a press and a release this close are one click
const MOVES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEYS = "Keys: the arrows move the cross (Shift for ten times as far), and Space clicks.";
const PROMPTS = {
  markers: "Click the marker, or each of them from the pivot outward. Tracking will start at this frame.",
  ruler: "Drag along something of known size in the plane of the motion, or click its two ends.",
};

const stage = $("stage");
let tool = null; // { kind, places, frame, resolve, opener } while the student is pointing
let aim = null; // the keyboard's cross
let isDragging = false;
let kept = { points: [], frame: 0, ruler: null };

/** Resolves to { places, frame, metres }, or to null if the student backs out. */
export function point(kind) {
  finish(null);
  pause();
  return new Promise((resolve) => {
    tool = { kind, places: [], frame: null, resolve, opener: document.activeElement };
    aim = null;
    $("distance-field").hidden = $("distance").disabled = kind !== "ruler";
    write("prompt-text", `${PROMPTS[kind]}\n${KEYS}`);
    layOut();
    stage.focus({ preventScroll: true });
    scrollTo(0, 0);
  });
}

/** What was pointed at before: `points` in one `frame`, and the two ends of a `ruler`. */
export function showPointed(pointed) {
  kept = pointed;
  draw();
}

function finish(outcome) {
  if (!tool) return;
  const { resolve, opener } = tool;
  tool = null;
  layOut();
  opener?.focus({ preventScroll: true });
  resolve(outcome);
}

function layOut() {
  document.body.classList.toggle("pointing", Boolean(tool));
  $("prompt").hidden = !tool;
  draw();
}

function areNear(one, other) {
  const [[x, y], [u, v]] = [one, other].map(onStage);
  return Math.hypot(x - u, y - v) < NEAR;
}

function place(pixel) {
  if (shownFrame() === null) return;
  if (tool.kind === "ruler") {
    tool.places = tool.places.length === 1 ? [...tool.places, pixel] : [pixel];
  } else {
    // All the markers are named in one frame, and a second click on one takes it away.
    const before = tool.frame === shownFrame() ? tool.places : [];
    const others = before.filter((each) => !areNear(each, pixel));
    tool.places = others.length < before.length ? others : [...before, pixel];
  }
  tool.frame = shownFrame();
  draw();
}

function askDistance() {
  if (tool.kind === "ruler" && tool.places.length === 2) $("distance").select();
}

function draw() {
  const points = tool?.kind === "markers" ? tool.places : kept.points;
  const frame = tool?.kind === "markers" ? tool.frame : kept.frame;
  const ruler = tool?.kind === "ruler" ? tool.places : (kept.ruler ?? []);
  const shapes = ruler.map((end) => cross(onStage(end), 6, { class: "ruler" }));
  if (ruler.length === 2) shapes.push(shape("path", { d: `M${ruler.map(onStage).join("L")}`, class: "ruler" }));
  for (const [i, [x, y]] of (frame === shownFrame() ? points : []).map(onStage).entries()) {
    shapes.push(cross([x, y], tool ? 10 : 4, { class: "point" }));
    if (tool) shapes.push(shape("text", { x: x + 9, y: y - 7 }, `${i + 1}`));
  }
  if (tool && aim) shapes.push(cross(onStage(aim), 24, { class: "aim", stroke: "#fff", "stroke-width": 1 }));
  $("handiwork").replaceChildren(...shapes);
  if (tool) $("done").disabled = tool.places.length < (tool.kind === "ruler" ? 2 : 1);
}

stage.addEventListener("drawn", draw);
clip.addEventListener("open", () => finish(null));

stage.onpointerdown = (event) => {
  if (!tool || event.button) return;
  aim = null;
  place(pixelUnder(event));
  isDragging = tool.kind === "ruler";
  stage.setPointerCapture(event.pointerId);
};
stage.onpointermove = (event) => {
  if (!tool || !isDragging || !tool.places.length) return;
  const [from, to] = [tool.places[0], pixelUnder(event)];
  tool.places = areNear(from, to) ? [from] : [from, to];
  draw();
};
stage.onpointerup = stage.onpointercancel = () => {
  if (tool && isDragging) askDistance();
  isDragging = false;
};

stage.addEventListener("keydown", (event) => {
  if (!tool || event.altKey || event.ctrlKey || event.metaKey) return;
  const from = aim ?? tool.places.at(-1) ?? [clip.width >> 1, clip.height >> 1];
  if (event.key in MOVES) {
    const stride = Math.ceil(clip.height / stage.clientHeight) * (event.shiftKey ? 10 : 1);
    aim = inPicture(from.map((value, axis) => value + stride * MOVES[event.key][axis]));
    draw();
  } else if (event.key === " " || (event.key === "Enter" && $("done").disabled)) {
    place((aim = from));
    askDistance();
  } else if (event.key === "Enter") $("prompt").requestSubmit();
  else if (event.key === "," || event.key === ".") step(event.key === "," ? -1 : 1);
  else return;
  event.preventDefault();
});

$("prompt").onsubmit = (event) => {
  event.preventDefault();
  finish({ places: tool.places, frame: tool.frame, metres: $("distance").valueAsNumber });
};
$("leave").onclick = () => finish(null);
addEventListener("keydown", (event) => event.key === "Escape" && finish(null));
