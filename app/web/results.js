// The right-hand side of the page.

import { $, element, prose } from "./dom.js";
import * as plots from "./plots.js";

const PHASES = {
  queued: "Waiting for a worker",
  reading: "Reading the file",
  planning: "Planning",
  preconditioning: "Building the preconditioner",
  probing: "Probing",
  factorising: "Factorising",
};
const count = (number) => number.toLocaleString("en");
let history = [], diagnostics = null;

export function begin() {
  [history, diagnostics] = [[], null];
  for (const id of ["estimate", "interval", "warnings", "facts"]) $(id).replaceChildren();
  for (const id of ["welcome", "error", "repeat"]) $(id).hidden = true;
  $("answer").hidden = $("progress").hidden = false;
  $("progress").removeAttribute("value");
  $("status").textContent = "Uploading";
  draw();
}

export function showProgress({ phase, matvecs, estimate, interval }, budget) {
  $("status").textContent = (PHASES[phase] ?? "Working") + (matvecs ? `: ${count(matvecs)} products so far` : "");
  if (budget && matvecs) $("progress").value = matvecs / budget;
  if (estimate === null) return;
  showEstimate(estimate, interval, "Interval so far");
  history.push({ matvecs, logdet: estimate, interval });
  draw();
}

export function showCancelled() {
  $("progress").hidden = true;
  $("status").textContent = history.length ? "Cancelled. This is the last estimate before then." : "Cancelled.";
}

export function showResult(result) {
  const { input } = result, exact = result.diagnostics.strategy === "exact";
  ({ diagnostics } = result);
  history = diagnostics.history;
  $("progress").hidden = true;
  $("status").textContent = exact ? "Exact, to rounding" : result.converged ? "Converged" : "Not converged: trust the interval, not the estimate";
  showEstimate(result.logdet, result.interval, exact ? "Interval" : `${100 * result.confidence}% interval`);
  $("warnings").replaceChildren(...result.warnings.map(({ message }) => element("li", {}, ...prose(message))));
  const facts = {
    Size: count(result.n),
    "Read as": input.format,
    Columns: input.columns?.slice(0, 12).map(({ index, name }) => name ?? index).join(", ").concat(input.columns.length > 12 ? ", …" : ""),
    Nonzeros: input.nonzeros && count(input.nonzeros),
    Strategy: diagnostics.strategy,
    Rank: diagnostics.rank,
    Probes: diagnostics.probes,
    Products: diagnostics.matvecs && count(diagnostics.matvecs),
    Time: `${plots.short(diagnostics.seconds)} s`,
    Seed: result.seed,
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  $("facts").replaceChildren(...known.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
  draw();
}

export function showError({ code, message }) {
  const plain = code === "unauthorized" ? "This server needs a valid API key. Enter it in the form, and run again." : message;
  $("error").replaceChildren(...prose(plain));
  $("error").hidden = false;
  $("welcome").hidden = $("answer").hidden = true;
  [history, diagnostics] = [[], null];
  draw();
}

// To two digits of the interval's width.
function showEstimate(value, [low, high], name) {
  const digits = Math.max(0, Math.min(8, 1 - Math.floor(Math.log10((high - low) / 2))));
  const shown = (x) => x.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }).replace("-", "−");
  $("estimate").textContent = shown(value);
  $("interval").textContent = `${name}: ${shown(low)} to ${shown(high)}`;
}

function draw() {
  // Showing one figure changes the width of its neighbour, so all are placed before any is drawn.
  $("convergence").hidden = history.length < 2;
  $("spectrum").hidden = !diagnostics?.spectrum.length;
  $("decision").hidden = !diagnostics;
  const area = (id) => $(id).querySelector("div");
  if (history.length > 1) plots.convergence(area("convergence"), history);
  if (!diagnostics) return;
  if (diagnostics.spectrum.length) plots.spectrum(area("spectrum"), diagnostics.spectrum);
  let why = diagnostics.reason;
  area("decision").replaceChildren();
  if (diagnostics.switch?.left > 0) {
    const [, larger] = diagnostics.leave_one_out, threshold = Math.sqrt(diagnostics.switch.left);
    plots.decision(area("decision"), diagnostics.leave_one_out, threshold);
    const verdict = larger.error <= threshold ? "is under it, so the budget went to rank, and one probe was enough" : "is over it, so the rest of the budget went to probes";
    why = `Bars are leave-one-out estimates of the sketch’s error. The first sets the threshold. The second ${verdict}.`;
  }
  $("decision").querySelector("figcaption").textContent = why;
}

addEventListener("resize", draw);
