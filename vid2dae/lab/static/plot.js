// The data and the simulation against time, in panels one above the other.

import { clip } from "./clip.js";
import { $, clamp, element } from "./dom.js";

const MARGIN = { left: 64, right: 20, top: 7, bottom: 32, between: 12 };
const [MEASURED, SIMULATED] = ["#56b4e9", "#d55e00"];
const RUNS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const [INK, GRID] = ["#57606a", "#e6e9ec"];

const canvas = $("canvas");
let plots = [];

export function showPlots(found) {
  const chosen = $("plots").selectedOptions[0]?.text;
  plots = found;
  $("plots").replaceChildren(...plots.map((plot) => element("option", {}, plot.title)));
  $("plots").selectedIndex = Math.max(0, plots.findIndex((plot) => plot.title === chosen));
  $("plots").style.visibility = plots.length ? "" : "hidden";
  draw();
}

function draw() {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const plot = plots[$("plots").selectedIndex];
  if (!width || !(plot || clip.address)) return;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";

  const panels = plot?.panels ?? [];
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  // A clip's plot is against frame numbers, and spans all of it so that the range can be dragged out again.
  const span = clip.address ? [0, clip.timeOf(clip.last) || 1] : extent(panels[0].at, 0);
  const across = scale(span, [left, right]);
  const xOf = clip.address ? (frame) => across(clip.timeOf(frame)) : across;

  Object.assign(pen, { textAlign: "center", fillStyle: INK });
  for (const [value, text] of ticks(span, (right - left) / 70)) {
    line(pen, GRID, [across(value), MARGIN.top], [across(value), bottom]);
    pen.fillText(text, across(value), bottom + 10);
  }
  pen.fillText(clip.address ? "time in the clip (s)" : plot.axis, (left + right) / 2, height - 7, right - left);

  const each = (bottom - MARGIN.top + MARGIN.between) / panels.length;
  for (const [i, panel] of panels.entries()) {
    const top = MARGIN.top + i * each;
    drawPanel(pen, panel, xOf, { left, right, top, bottom: top + each - MARGIN.between });
  }
}

function drawPanel(pen, panel, xOf, { left, right, top, bottom }) {
  // A simulation that runs away must not squash the data.
  const span = extent(panel.measured.some((value) => value !== null) ? panel.measured : panel.simulated, 0.08);
  const yOf = scale(span, panel.downward ? [top, bottom] : [bottom, top]);
  Object.assign(pen, { textAlign: "right", fillStyle: INK });
  for (const [value, text] of ticks(span, clamp((bottom - top) / 18, 3, 7))) {
    line(pen, GRID, [left, yOf(value)], [right, yOf(value)]);
    pen.fillText(text, left - 8, yOf(value), left - 24);
  }
  pen.strokeStyle = "#b6bdc4";
  pen.strokeRect(left, top, right - left, bottom - top);

  pen.save();
  pen.translate(8, (top + bottom) / 2);
  pen.rotate(-Math.PI / 2);
  pen.textAlign = "center";
  pen.fillText(shortened(pen, panel.label, bottom - top), 0, 0);
  pen.restore();

  pen.save();
  pen.beginPath();
  pen.rect(left - 3, top, right - left + 6, bottom - top);
  pen.clip();
  const radius = clamp(40 / Math.sqrt(panel.at.length), 1.2, 3) + 0.3;
  for (const [run, [first, stop]] of panel.runs.entries()) {
    const own = panel.overlaid ? RUNS[run % RUNS.length] : null;
    const [dots, curve] = [new Path2D(), new Path2D()];
    for (let row = first, isJoined = false; row < stop; row++) {
      const [x, measured, simulated] = [xOf(panel.at[row]), panel.measured[row], panel.simulated[row] ?? null];
      if (measured !== null) {
        dots.moveTo(x, yOf(measured));
        dots.arc(x, yOf(measured), radius, 0, 2 * Math.PI);
      }
      if (simulated !== null) curve[isJoined ? "lineTo" : "moveTo"](x, clamp(yOf(simulated), -1e4, 1e4));
      isJoined = simulated !== null;
    }
    Object.assign(pen, { fillStyle: own ? `${own}88` : MEASURED, strokeStyle: own ?? SIMULATED, lineWidth: 1.3 });
    pen.fill(dots);
    pen.stroke(curve);
  }
  pen.restore();
}

const scale = ([low, high], [from, to]) => (value) => from + ((value - low) / (high - low)) * (to - from);

/** The least and the greatest value, with a share of their distance to spare on each side. */
function extent(values, spare) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const isFlat = high - low <= 1e-12 * Math.abs(high);
  const room = isFlat ? Math.abs(high) / 10 || 1 : spare * (high - low);
  return [low - room, high + room];
}

/** At most about this many round values within the span, each with its text. */
function ticks([low, high], most) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = unit * ([1, 2, 5].find((size) => (high - low) / (size * unit) <= most) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => {
    const value = Number(((first + i) * step).toPrecision(13));
    const isExtreme = value && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6);
    return [value, (isExtreme ? value.toExponential() : `${value}`).replaceAll("-", "−")];
  });
}

function shortened(pen, text, room) {
  let letters = [...text].slice(0, 80);
  if (pen.measureText(text).width <= room) return text;
  while (letters.length > 1 && pen.measureText(`${letters.join("")}…`).width > room) letters = letters.slice(0, -1);
  return `${letters.join("")}…`;
}

function line(pen, colour, from, to) {
  pen.strokeStyle = colour;
  pen.beginPath();
  pen.moveTo(...from);
  pen.lineTo(...to);
  pen.stroke();
}

$("timeline").style.inset = [MARGIN.top, MARGIN.right, MARGIN.bottom, MARGIN.left].map((px) => `${px}px`).join(" ");
$("plots").onchange = draw;
clip.addEventListener("grow", draw);
new ResizeObserver(draw).observe($("plot"));
