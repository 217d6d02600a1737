// The student's corrections, as the settings that the server takes: the command line's options, by name.

import { clip } from "./clip.js";
import { $, write } from "./dom.js";
import { point, showPointed } from "./pointing.js";
import { showRange, timeline } from "./timeline.js";
import { markersAt } from "./viewer.js";

/** Fires "submit" to have the data analysed again, and "edited" at every change. */
export const form = $("corrections");
const fields = [...form.querySelectorAll("[name]")];
const { start, end } = form.elements;

let clicked = null; // { places, frame, track }: the markers where the student named them, and where they went
let ruler = null; // { places, metres }

export function corrections() {
  const given = fields.filter((field) => field.value.trim());
  const settings = Object.fromEntries(
    given.map((field) => [field.name, field.type === "number" ? field.valueAsNumber : field.value.trim()]),
  );
  if (points().length) settings.points = points().map(String);
  if (ruler) settings.scale = String([...ruler.places.flat(), ruler.metres]);
  return settings;
}

export function setCorrections(settings) {
  for (const field of fields) field.value = settings[field.name] ?? "";
  const numbers = (text) => text.split(",").map(Number);
  clicked = settings.points ? { places: settings.points.map(numbers), frame: firstFrame() } : null;
  const [x1, y1, x2, y2, metres] = numbers(settings.scale ?? "");
  ruler = settings.scale ? { places: [[x1, y1], [x2, y2]], metres } : null;
  show();
}

export async function pickMarkers() {
  clip.seek(firstFrame());
  const pointed = await point("markers");
  if (!pointed) return;
  clicked = { places: pointed.places.map(whole), frame: pointed.frame };
  if (pointed.frame >= lastFrame()) end.value = "";
  start.value = pointed.frame ? clip.nameOf(pointed.frame) : "";
  apply();
}

async function drawRuler() {
  const pointed = await point("ruler");
  if (!pointed) return;
  ruler = { places: pointed.places.map((place) => place.map((v) => Number(v.toFixed(1)))), metres: pointed.metres };
  apply();
}

const whole = (place) => place.map(Math.round);
const firstFrame = () => (start.value ? Math.min(clip.firstFrom(start.valueAsNumber), clip.last) : 0);
const lastFrame = () => (end.value ? Math.max(clip.firstFrom(end.valueAsNumber + 2 * clip.slack) - 1, 0) : clip.last);

/** The tracker wants the markers in the range's first frame. If that has moved, they move along their track. */
function points() {
  if (!clicked) return [];
  if (clicked.frame === firstFrame()) return clicked.places;
  return clicked.track?.(firstFrame())?.map(whole) ?? [];
}

/** Call it when the track on the screen was made with these settings. */
export function trackedWith(settings, marks) {
  const isTheirs = clicked && marks && String(settings.points) === String(points());
  if (isTheirs) clicked = { places: points(), frame: firstFrame(), track: (frame) => markersAt(marks, frame) };
}

function apply() {
  show();
  form.requestSubmit();
}

function show() {
  if (clip.address) {
    const named = points().map(([x, y]) => `(${x}, ${y})`).join(" and ");
    const lost = "not known at the new start: click it again";
    write("picked", named ? `at ${named}` : clicked ? lost : "found automatically");
    write("measured", ruler ? `${ruler.metres} m long` : "in pixels");
    for (const [id, isSet] of [["picked", clicked], ["measured", ruler]]) $(id).classList.toggle("quiet", !isSet);
    [$("unpick").hidden, $("unmeasure").hidden] = [!clicked, !ruler];
    showRange(firstFrame(), lastFrame());
    showPointed({ points: points(), frame: firstFrame(), ruler: ruler?.places });
  }
  form.dispatchEvent(new Event("edited"));
}

timeline.addEventListener("range", ({ detail }) => {
  const [field, limit] = detail.end === "first" ? [start, 0] : [end, clip.last];
  field.value = detail.index === limit ? "" : clip.nameOf(detail.index);
  show();
});
clip.addEventListener("grow", show);
form.oninput = show;
$("pick").onclick = pickMarkers;
$("measure").onclick = drawRuler;
$("unpick").onclick = () => {
  clicked = null;
  $("pick").focus();
  show();
};
$("unmeasure").onclick = () => {
  ruler = null;
  $("measure").focus();
  show();
};
$("undo").onclick = () => setCorrections({});
