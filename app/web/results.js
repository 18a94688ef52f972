// The right-hand side of the page.

import { covariance } from "./covariance.js";
import { $, element, fillTable, prose } from "./dom.js";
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
let history = [], diagnostics = null, curve = null;

export function begin() {
  [history, diagnostics, curve] = [[], null, null];
  for (const id of ["estimate", "interval", "warnings", "facts"]) $(id).replaceChildren();
  for (const id of ["welcome", "error", "repeat", "estimates"]) $(id).hidden = true;
  $("answer").hidden = $("progress").hidden = false;
  $("progress").removeAttribute("value");
  $("status").textContent = "Uploading";
  draw();
}

export function showProgress({ phase, matvecs, estimate, interval, iterations, fraction, seconds_remaining: left }) {
  if (iterations.length) return showIteration(iterations);
  $("status").textContent = (PHASES[phase] ?? "Working") + (matvecs ? `: ${count(matvecs)} products so far` : "");
  if (left !== null) {
    $("status").textContent += left < 90 ? `, about ${Math.ceil(left)} s left` : `, about ${Math.round(left / 60)} min left`;
    $("progress").value = fraction;
  }
  if (estimate === null) return;
  showEstimate(estimate, interval, "Interval so far");
  history.push({ matvecs, logdet: estimate, interval });
  draw();
}

export function showCancelled() {
  $("progress").hidden = true;
  $("status").textContent = history.length ? "Cancelled. This is the last estimate before then." : "Cancelled.";
}

function showIteration(iterations) {
  const { n, parameters } = iterations.at(-1);
  $("status").textContent = `Fitting: iteration ${iterations.length}, on ${count(n)} points`;
  showTable(["Parameter", "So far"], Object.entries(parameters).map(([name, value]) => [name, plots.short(value)]));
}

function showTable(names, rows) {
  fillTable($("estimates"), names, rows);
  $("estimates").hidden = false;
}

function showValue(result) {
  const exact = result.diagnostics.strategy === "exact";
  ({ diagnostics } = result);
  history = diagnostics.history;
  $("status").textContent = exact ? "Exact, to rounding" : result.converged ? "Converged" : "Not converged: trust the interval, not the estimate";
  showEstimate(result.logdet, result.interval, exact ? "Interval" : `${100 * result.confidence}% interval`);
}

function showFit(result) {
  $("status").textContent = `${result.converged ? "Converged" : "Not converged"}. The log-likelihood is`;
  showEstimate(result.log_likelihood, result.interval, `${100 * result.confidence}% interval`);
  const written = (x) => (Math.abs(x) < 1e6 ? String(x) : x.toExponential()).replace("+", "").replaceAll("-", "−");
  const shown = (x, digits) => (x === undefined ? "" : x === null ? "not determined" : written(Number(x.toPrecision(digits))));
  const rows = [...result.parameters, ...result.coefficients].map(({ name, value, std_error, numerical_error }, k) => [
    name === "shift" && k < result.parameters.length ? "shift (noise)" : name, shown(value, 4), shown(std_error, 2), shown(numerical_error, 1),
  ]);
  showTable(["Parameter", "Estimate", "Standard error", "Numerical error"], rows);
  curve = covariance(result);
}

function showList(results, name) {
  const short = results.filter(({ converged }) => !converged).length;
  $("status").textContent = `${results.length} values, ${short ? `of which ${short} did not converge` : "all converged"}`;
  const rows = results.map((result) => ({ x: result[name], y: result.logdet, interval: result.interval }));
  const widest = Math.max(...rows.map(({ interval: [low, high] }) => high - low));
  const title = name === "rho" ? "log det(I − ρW) against ρ" : "The log-determinant against the shift";
  curve = { rows, title, across: name === "rho" ? "ρ" : name, logarithmic: name === "shift", caption: `The widest interval is ${plots.short(widest)} wide.` };
}

export function showResult(answer, question) {
  const results = answer.results ?? [answer], [result] = results, { input } = result, single = !answer.results && result.diagnostics;
  $("progress").hidden = true;
  history = [];
  if (answer.results) showList(results, question === "spatial" ? "rho" : "shift");
  else (question === "fit" ? showFit : showValue)(result);
  const messages = new Map(results.flatMap(({ warnings }) => warnings.map(({ code, message }) => [single ? message : code, message])));
  $("warnings").replaceChildren(...[...messages.values()].map((message) => element("li", {}, ...prose(message))));
  const facts = {
    Size: count(result.n),
    "Read as": input.format,
    Columns: input.columns?.slice(0, 12).map(({ index, name }) => name ?? index).join(", ").concat(input.columns.length > 12 ? ", …" : ""),
    Nonzeros: input.nonzeros && count(input.nonzeros),
    Strategy: single.strategy,
    Iterations: single.iterations?.length,
    Rank: single.rank,
    Probes: single.probes,
    Products: single.matvecs && count(single.matvecs),
    Time: `${plots.short(Math.max(...results.map((each) => each.diagnostics.seconds)))} s`,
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
  [history, diagnostics, curve] = [[], null, null];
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
  $("curve").hidden = !curve;
  if (curve) {
    $("curve").querySelector("h2").textContent = curve.title;
    $("curve").querySelector("figcaption").textContent = curve.caption;
    plots.curve(area("curve"), curve.rows, curve.title, curve.across, curve.logarithmic);
  }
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
