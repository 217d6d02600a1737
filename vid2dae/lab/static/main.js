// Keeps the page in step with the server, and passes on what the student asks for.

import { clip } from "./clip.js";
import { corrections, form, setCorrections, trackedWith } from "./corrections.js";
import { $, write } from "./dom.js";
import { showDownloads, showFindings } from "./findings.js";
import { showPlots } from "./plot.js";
import { Gone, get, post, upload } from "./server.js";
import { showMarks } from "./viewer.js";

const PAUSE = { working: 150, idle: 2000 }; // milliseconds between questions to the server

let state = { file: null }; // the server's, as last seen
let result = null;
let sending = null; // the upload under way, with its progress
let unanswered = 0; // analyses asked for, of which the server has not yet said anything
let queue = Promise.resolve();
let timer = null;

const address = () => `file/${state.file.number}`;
const spelled = (settings) => JSON.stringify(Object.entries(settings).sort());

/** Requests go one at a time, so that an old answer never overwrites a newer one. */
function ask(request, failure = "The page could not be brought up to date.") {
  queue = queue.then(async () => {
    clearTimeout(timer);
    try {
      await take(await request());
    } catch (error) {
      if (error instanceof Gone) return stop(error);
      showProblem(failure, error.message);
    }
    timer = setTimeout(refresh, state.phase === "working" ? PAUSE.working : PAUSE.idle);
  });
  return queue;
}

const refresh = () => ask(() => get("state"));

function stop(error) {
  state = { ...state, phase: "stopped", downloads: [] };
  if (state.file) showDownloads(address(), []);
  showProgress();
  showProblem("vid2dae lab has stopped.", error.message);
}

async function take(next) {
  const before = state;
  state = next;
  if (state.file && state.file.number !== before.file?.number) await openFile();
  $("welcome").hidden = Boolean(state.file);
  $("bench").hidden = $("open").hidden = !state.file;
  if (state.file) {
    if (state.clip) await clip.update(state.clip);
    if (state.version > (result?.version ?? 0)) showResult(await get(`${address()}/result`));
    showDownloads(address(), state.downloads);
    if (state.phase !== before.phase || state.analyses !== before.analyses) showEnding();
    showStaleness();
  }
  showProgress();
}

async function openFile() {
  const { name, dropped } = state.file;
  document.title = `${name} · vid2dae lab`;
  document.body.classList.toggle("clip", Boolean(state.clip));
  write("name", name);
  const folder = dropped ? "that holds your file" : "where the lab was started";
  write("where", `In a terminal, in the folder ${folder}, this gives the same result.`);
  showResult(null);
  scrollTo(0, 0);
  clip.open(address(), state.clip);
  if (state.clip) await clip.update(state.clip);
  setCorrections(state.settings);
  $("equations").value = state.settings.model ?? "";
}

function showResult(found) {
  result = found;
  showMarks(result?.marks);
  showPlots(result?.plots ?? []);
  showFindings(result);
  if (result) trackedWith(result.settings, result.marks);
}

function showEnding() {
  if (state.phase === "failed") {
    showProblem("The analysis failed.", state.reason);
    if (!state.clip && !result) $("reading").open = true;
  } else if (state.phase === "cancelled") {
    showProblem("Cancelled.", "Change what you need, then press Analyse again.", true);
  } else if (state.phase === "working") $("problem").hidden = true;
}

/** Says when the result on the page is not that of the settings on the page. */
function showStaleness() {
  if (!state.file) return;
  const { model, ...applied } = state.settings;
  const isEdited = spelled(corrections()) !== spelled(applied);
  const isEarlier = Boolean(result) && spelled(result.settings) !== spelled(state.settings);
  $("unapplied").hidden = !isEdited;
  $("again").classList.toggle("primary", isEdited || state.phase === "cancelled");
  $("earlier").hidden = !isEarlier;
  $("result").classList.toggle("earlier", isEarlier);
  $("rediscover").hidden = !model;
  const absence = state.phase === "working" ? "The equations will appear here." : "No equations yet.";
  if (!result?.model) write("verdict", absence);
}

function showProgress() {
  const isWorking = state.phase === "working";
  $("progress").hidden = !sending && !isWorking;
  $("bench").ariaBusy = isWorking || unanswered > 0 || Boolean(sending);
  if ($("progress").hidden) return;
  const { step, done, expected } = sending?.progress ?? state.progress;
  const percent = `${Math.floor((100 * done) / expected)}%`;
  const frames = expected >= done ? `frame ${done} of ${expected}` : `frame ${done}`;
  write("step", step);
  write("count", sending ? percent : done ? frames : `${state.seconds} s`);
  if (expected && expected >= done) $("bar").value = done / expected;
  else $("bar").removeAttribute("value");
}

function showProblem(title, text, isMild = false) {
  write("problem-title", title);
  write("problem-text", text);
  $("problem").classList.toggle("mild", isMild);
  $("problem").hidden = false;
}

async function analyse(equations) {
  if (!form.reportValidity()) return;
  const settings = { ...corrections(), model: equations };
  $("problem").hidden = true;
  unanswered++;
  showProgress();
  await ask(() => post(`${address()}/analysis`, settings), "That cannot be used.");
  unanswered--;
  showProgress();
}

async function send(file) {
  if (!file) return;
  const refusal = `${file.name} cannot be opened.`;
  if (file.size > state.largest) {
    const limit = `${state.largest / 1e6} MB`;
    return showProblem(refusal, `It is over ${limit}. Trim it, or start with: vid2dae lab FILE`);
  }
  sending?.abort();
  const progress = { step: `Opening ${file.name}`, done: 0, expected: file.size || 1 };
  const mine = upload(file, (bytes) => {
    progress.done = bytes;
    showProgress();
  });
  sending = Object.assign(mine, { progress });
  $("problem").hidden = true;
  showProgress();
  const error = await mine.finished.catch((failure) => failure);
  await refresh();
  if (sending === mine) sending = null;
  showProgress();
  if (error) showProblem(refusal, error.message);
}

form.addEventListener("edited", showStaleness);
form.onsubmit = (event) => {
  event.preventDefault();
  // Equations that failed are not tried again unasked.
  analyse(state.phase === "failed" ? result?.settings.model : state.settings.model);
};
$("own").onsubmit = (event) => {
  event.preventDefault();
  analyse($("equations").value.trim());
};
$("rediscover").onclick = () => {
  $("equations").focus();
  analyse();
};
$("cancel").onclick = () => (sending ? sending.abort() : ask(() => post("cancel")));
$("dismiss").onclick = () => ($("problem").hidden = true);
$("open").onclick = $("choose").onclick = () => $("file").click();
$("file").onchange = ({ target }) => {
  send(target.files[0]);
  target.value = ""; // so that the same file can be chosen again
};

addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dropping");
});
addEventListener("dragleave", () => document.body.classList.remove("dropping"));
addEventListener("drop", (event) => {
  const { files } = event.dataTransfer;
  document.body.classList.remove("dropping");
  if (!files.length) return;
  event.preventDefault();
  if (files.length === 1) send(files[0]);
  else showProblem("Drop one file at a time.", "For several runs of one system: vid2dae discover FILE FILE ...");
});

refresh();
