// The result in words and equations, the equations tried so far, and what there is to keep.

import { pickMarkers } from "./corrections.js";
import { $, element, write } from "./dom.js";

const MOST_OPEN_ROWS = 8; // under one label; the rest fold away
const FIRST = ["Given", "Parameter", "Dynamics", "Lines", "Physics", "Derived", "Simulated", "Runner-up"];

let attempts = { of: null, rows: new Map() };

export function showFindings(result) {
  const model = result?.model;
  const verdict = model ? [status(model), `${model.verdict[0].toUpperCase()}${model.verdict.slice(1)}.`] : [];
  $("verdict").replaceChildren(...verdict);
  $("warnings").replaceChildren(...(result?.warnings ?? []).map((text) => warning(text, result)));

  // The equations and their figures come first, since a small screen shows only a few rows.
  const rank = ([label]) => (FIRST.includes(label) ? FIRST.indexOf(label) : FIRST.length);
  const findings = [...(model?.findings ?? [])].sort((one, other) => rank(one) - rank(other));
  if (result) findings.push(["Data", result.summary.map((text) => ({ text }))]);
  $("findings").replaceChildren(
    ...findings.flatMap(([label, rows]) => [
      element("dt", {}, label),
      element("dd", { "data-label": label }, ...folded(rows)),
    ]),
  );
  $("notation").hidden = !findings.some(([label]) => label === "Dynamics");
  $("repeat").hidden = !model;
  write("command", model?.command ?? "");
  showHint(result);
  showAttempts(result);
}

/** A link has an address only once its file is there. */
export function showDownloads(address, kinds) {
  const links = { "get-track": "track", "get-model": "model", "get-report": "report", "see-report": "report" };
  for (const [id, kind] of Object.entries(links)) {
    if (kinds.includes(kind)) $(id).href = `${address}/download/${kind}${id === "see-report" ? "?view" : ""}`;
    else $(id).removeAttribute("href");
  }
}

const status = (model) => element("span", { class: `status ${model.status}` }, model.status);

/** The command line's advice to name the marker is one button here. */
function warning(text, result) {
  const item = element("li", {}, text);
  if (result.marks && /--point|--pick/.test(text)) {
    item.appendChild(element("button", { type: "button" }, "Click the marker…")).onclick = pickMarkers;
  }
  return item;
}

function folded(rows) {
  const all = rows.map(row);
  if (all.length <= 1.5 * MOST_OPEN_ROWS) return all;
  const rest = all.splice(MOST_OPEN_ROWS);
  return [...all, element("details", {}, element("summary", {}, `${rest.length} more`), ...rest)];
}

function row({ formula = [], text, aside, doubtful }) {
  const statement = element("span", {});
  // The only markup from the server: its MathML printer escapes every name.
  statement.innerHTML = formula.map((piece) => `<math displaystyle="true">${piece}</math><wbr>`).join("");
  statement.append(text);
  const remark = aside ? [element("span", { class: "aside" }, aside)] : [];
  return element("div", { class: doubtful ? "row doubtful" : "row" }, statement, ...remark);
}

function showHint(result) {
  const { names = [], angles = [], order = 2 } = result?.model ?? {};
  const example = (q, i) => {
    const n = names.length > 1 ? i + 1 : "";
    const force = angles.includes(q) ? `sin(${q})` : q;
    return order === 2 ? `${q}'' = -k${n}*${force} - c${n}*${q}'` : `${q}' = -k${n}*${q}`;
  };
  $("equations").placeholder = (names.length ? names : ["x"]).slice(0, 2).map(example).join("; ");
  const listed = names.slice(0, 12).join(", ") + (names.length > 12 ? ", …" : "");
  write("names", names.length ? `Write them in ${listed}, with primes for derivatives.` : "");
}

/** Equations can be compared only on the same data, so other data start a new list. */
function showAttempts(result) {
  const { model: equations, length, system, ...reading } = result?.settings ?? {};
  const data = result && JSON.stringify(reading);
  if (data !== attempts.of) attempts = { of: data, rows: new Map() };
  if (result?.model) {
    const simulated = result.model.findings.find(([label]) => label === "Simulated")?.[1][0].text ?? "";
    const cells = [equations ?? "discovered", status(result.model), simulated];
    attempts.rows.set(equations, element("tr", {}, ...cells.map((cell) => element("td", {}, cell))));
  }
  $("attempts").tBodies[0].replaceChildren(...attempts.rows.values());
  $("attempts").hidden = attempts.rows.size < 2;
}

$("copy").onclick = async () => {
  try {
    await navigator.clipboard.writeText($("command").textContent);
    write("copy", "Copied");
    setTimeout(() => write("copy", "Copy"), 2000);
  } catch {
    getSelection().selectAllChildren($("command")); // for the student to copy, where the browser will not
  }
};
