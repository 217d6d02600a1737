// Stepping through the frames, with the markers, the pivots and the simulation drawn on them.

import { clip } from "./clip.js";
import { $, clamp, shape } from "./dom.js";

const PATH_FRAMES = 300; // of a marker's path, drawn on each side of the frame shown
const STEPS = { ArrowLeft: -1, ArrowRight: 1, ",": -1, ".": 1 };

const stage = $("stage");
let marks = null;
let shown = null; // the frame on the screen, which lags behind the one wanted while that loads
let isLoading = false;
let playing = null; // the request for the next animation frame

export const shownFrame = () => shown;

export function showMarks(found) {
  marks = found;
  draw();
}

/** Where the tracker saw each marker in this frame; null unless it saw them all. */
export function markersAt({ markers, first }, index) {
  const places = markers[index - first];
  return places?.every(isSeen) ? places : null;
}

/** From a pixel of the clip, with (0, 0) at the centre of the top-left one, to a place on the stage. */
export function onStage([x, y]) {
  const { width, height } = stage.getBoundingClientRect();
  return [((x + 0.5) * width) / clip.width, ((y + 0.5) * height) / clip.height];
}

export function pixelUnder({ clientX, clientY }) {
  const { left, top, width, height } = stage.getBoundingClientRect();
  return inPicture([((clientX - left) * clip.width) / width - 0.5, ((clientY - top) * clip.height) / height - 0.5]);
}

export const inPicture = ([x, y]) => [clamp(x, 0, clip.width - 1), clamp(y, 0, clip.height - 1)];

export const cross = ([x, y], reach, attributes) =>
  shape("path", { d: `M${x - reach} ${y}h${2 * reach}M${x} ${y - reach}v${2 * reach}`, ...attributes });

export function pause() {
  cancelAnimationFrame(playing);
  playing = null;
  $("play").textContent = "Play";
}

export function step(frames) {
  pause();
  clip.seek(clip.index + frames);
}

function play() {
  const from = clip.timeOf(clip.index < clip.last ? clip.index : 0);
  const began = performance.now();
  const advance = () => {
    clip.seek(clip.nearest(from + (performance.now() - began) / 1000));
    if (clip.index < clip.last) playing = requestAnimationFrame(advance);
    else pause();
  };
  $("play").textContent = "Pause";
  advance();
}

/** One picture is asked for at a time, so a quick drag skips frames and never queues them. */
async function load() {
  if (isLoading || !clip.address || shown === clip.index) return;
  const { address, index } = clip;
  const picture = Object.assign(new Image(), { id: "frame", src: `${address}/frame/${index}` });
  picture.alt = `Frame ${index + 1}`;
  isLoading = true;
  const isThere = await picture.decode().then(() => true, () => false);
  if (isThere && index >= clip.times.length && address === clip.address) await clip.learnTimes();
  isLoading = false;
  if (isThere && address === clip.address) {
    $("frame").replaceWith(picture);
    shown = index;
    draw();
  }
  if (address !== clip.address || index !== clip.index) load();
}

const isSeen = (place) => place[0] !== null && place[1] !== null;

function draw() {
  const row = marks && shown !== null ? shown - marks.first : -1;
  $("marks").replaceChildren(...(marks?.markers[row] ? drawn(row) : []));
  stage.dispatchEvent(new Event("drawn"));
}

function* drawn(row) {
  const zoom = stage.clientHeight / clip.height;
  const ring = (place, r, kind) => {
    const [cx, cy] = onStage(place);
    return shape("circle", { cx, cy, r, class: kind });
  };
  for (const [kind, from, to] of marks.arms) {
    const ends = [marks[kind][row][from], marks.markers[row][to]];
    if (ends.every(isSeen)) yield shape("path", { d: `M${ends.map(onStage).join("L")}`, class: "arm" });
  }
  for (const place of (marks.pivots[row] ?? []).filter(isSeen)) yield ring(place, 5, "pivot");
  for (const [i, place] of marks.markers[row].entries()) {
    const reach = marks.radii[i] * zoom + 3;
    if (marks.steady) yield path(row, i);
    if (isSeen(place)) yield ring(place, reach, "marker");
    if (isSeen(place) && marks.radii.length > 1) {
      const [x, y] = onStage(place);
      yield shape("text", { x: x + reach + 6, y: y - reach }, `${i + 1}`);
    }
    const simulated = marks.simulated[row]?.[i];
    if (simulated && isSeen(simulated)) yield ring(simulated, reach + 5, "simulated");
  }
  if (!marks.markers[row].every(isSeen)) yield shape("text", { x: 8, y: 18 }, "A marker is not seen in this frame");
}

function path(row, marker) {
  const [left, top] = onStage([0, 0]);
  const [across, down] = [2 * left, 2 * top]; // the size of one pixel
  let [d, move] = ["", "M"];
  for (const places of marks.markers.slice(Math.max(0, row - PATH_FRAMES), row + PATH_FRAMES)) {
    const place = places[marker];
    if (isSeen(place)) d += `${move}${left + place[0] * across} ${top + place[1] * down}`;
    move = isSeen(place) ? "L" : "M";
  }
  return shape("path", { d, class: "path" });
}

function showClock() {
  const text = `${clip.timeOf(clip.index).toFixed(3)} s, frame ${clip.index + 1} of ${clip.count}`;
  Object.assign($("slider"), { max: clip.last, value: clip.index, ariaValueText: text });
  $("clock").textContent = text;
}

clip.addEventListener("open", () => {
  pause();
  shown = null;
  showMarks(null);
  $("frame").hidden = true;
  if (!clip.address) return;
  stage.style.setProperty("--shape", (clip.width * clip.aspect) / clip.height);
  clip.seek(0);
});
clip.addEventListener("seek", load);
clip.addEventListener("seek", showClock);
clip.addEventListener("grow", showClock);
new ResizeObserver(draw).observe(stage);

$("play").onclick = () => (playing ? pause() : play());
$("back").onclick = () => step(-1);
$("forward").onclick = () => step(1);
$("slider").oninput = (event) => step(Number(event.target.value) - clip.index);
stage.addEventListener("keydown", (event) => {
  if (document.body.classList.contains("pointing") || event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key in STEPS) step(STEPS[event.key] * (event.shiftKey ? 10 : 1));
  else if (event.key === " ") $("play").click();
  else return;
  event.preventDefault();
});
