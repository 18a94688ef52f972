// The left-hand side of the page: from its controls to a request.

import { inspect, preview } from "./api.js";
import * as columns from "./columns.js";
import { $, element } from "./dom.js";
import { EXAMPLES } from "./examples.js";

const MATRIX_NAME = /\.(mtx|mm|rb|hb|[rpic][su]a|gal|gwt)(\.(gz|bz2|zip))?$|\.tar\.gz$/i;
const form = $("form");
let file = null, generated = null, inspection = null, inspections = 0, ownLengthscale = false;

const key = () => $("key").value.trim();
const picks = () => Object.fromEntries([...$("picks").querySelectorAll("select")].map((box) => [box.name, box.value]));

export async function request() {
  // The form may change again during the wait.
  for (let seen; seen !== inspection; ) await (seen = inspection);
  if (!file) throw new Error("Choose a file or an example first.");
  const kind = $("kind").value, question = $("question").value, fields = {};
  if (kind === "points") {
    Object.assign(fields, columns.fields(question === "fit"));
    fields.kernel = $("type").value ? JSON.stringify(kernel(question)) : $("kernel").value;
  }
  if (question === "sweep") fields.shifts = range("shift", Math.log, Math.exp);
  if (question === "spatial") fields.rho = range("rho", Number, Number);
  for (const [name, value] of new FormData(form)) {
    if (value.trim() && !form.elements[name].closest("[hidden]")) fields[name] = value.trim();
  }
  return { question, kind, file, fields, generated, key: key() };
}

function numbers(id) {
  // "0,5" may be a decimal comma, so a comma separates only with a space after it.
  const values = $(id).value.trim().split(/,?\s+/).map((word) => (word ? Number(word) : NaN));
  if (!values.every(Number.isFinite)) throw new Error(`The ${id.replace("-", " ")} must be a number such as 0.5, with a decimal point. Put spaces between several.`);
  return values.length === 1 ? values[0] : values;
}

// A fit finds its own starting values.
function kernel(question) {
  const chordal = !$("sphere").hidden && $("chordal").checked, spec = { ...JSON.parse($("type").value), ...(chordal && { distance: "chordal" }) };
  if (question !== "fit") return { ...spec, lengthscale: numbers("lengthscale"), variance: numbers("variance") };
  const count = columns.coordinates().length - chordal;
  return $("each").checked && count > 1 ? { ...spec, lengthscale: Array(count).fill(1) } : spec;
}

// 41 values, evenly spaced on a scale.
function range(name, to, from) {
  const [low, high] = ["least", "greatest"].map((end) => to(numbers(`${end}-${name}`)));
  if (!(low < high && Number.isFinite(low))) throw new Error(`The range of ${name} must rise${name === "shift" ? ", from above 0" : ""}.`);
  return Array.from({ length: 41 }, (_, k) => Number(from((low * (40 - k) + high * k) / 40).toPrecision(6))).join(",");
}

// What follows from the columns that are ticked.
function suit() {
  arrange();
  const scale = columns.show(!$("sphere").hidden && $("chordal").checked, $("question").value === "fit");
  if (scale && !ownLengthscale) $("lengthscale").value = scale;
}

function lookAgain() {
  inspections++;
  columns.offer([]);
  suit();
  inspection = file && $("kind").value === "points" ? look(inspections) : null;
}

// Asks the server what the file holds. A choice of sheet or variable comes before that of columns.
async function look(turn) {
  const found = await inspect(file, picks(), key());
  // Answers come in any order, and an earlier one is about a file or sheet that is no longer chosen.
  if (turn !== inspections) return;
  if (offer(found)) return look(turn);
  const names = (found.code === "unknown_column" && found.choices) || [];
  columns.offer(names, generated?.covariates);
  if (/`matrix`/.test(found.message) && !/must be/.test(found.message)) $("kind").value = "matrix";
  suit();
  const rows = names.length && (await preview(file, picks(), names, key()));
  if (turn !== inspections || !rows) return;
  columns.take(rows);
  $("chordal").checked ||= columns.spanContinent();
  suit();
}

// Shows the choice that a refusal asks for. False if it asks for none.
export function offer({ code, choices }) {
  const field = code?.match?.(/^(member|variable|sheet)_required$/)?.[1];
  if (!field || !choices?.length || field in picks()) return false;
  const box = element("select", { name: field }, ...choices.map((name) => element("option", { value: name }, name)));
  const label = element("label", {}, field[0].toUpperCase() + field.slice(1), box);
  box.onchange = () => {
    // Later choices were made within this one.
    while (label.nextSibling) label.nextSibling.remove();
    lookAgain();
  };
  $("picks").append(label);
  return true;
}

function take(chosen, example = null) {
  const values = example?.values;
  [file, generated, ownLengthscale] = [chosen, example, Boolean(values?.lengthscale)];
  $("chordal").checked = false;
  $("file-name").textContent = chosen.name;
  $("picks").replaceChildren();
  for (const [name, value] of Object.entries(values ?? { kind: MATRIX_NAME.test(chosen.name) ? "matrix" : "points" })) {
    form.elements[name].value = value;
  }
  lookAgain();
}

function arrange() {
  const kind = $("kind").value, question = $("question");
  if (![undefined, kind].includes(question.selectedOptions[0].dataset.kind)) question.value = "logdet";
  for (const part of form.querySelectorAll("[data-kind], [data-questions]")) {
    part.hidden = (part.dataset.kind ?? kind) !== kind || !(part.dataset.questions ?? question.value).includes(question.value);
  }
  for (const option of question.options) option.disabled = option.hidden;
  for (const id of ["columns", "covariates"]) $(id).hidden ||= !$(id).children.length;
  for (const id of ["simple-kernel", "separately"]) $(id).hidden ||= !$("type").value;
  $("sphere").hidden = !$("type").value || $("type").value.includes("linear") || columns.coordinates().length < 2;
  $("json-kernel").hidden = Boolean($("type").value);
}

for (const example of EXAMPLES) {
  const onclick = () => take(new File([example.make()], example.name), example);
  $("examples").append(element("button", { type: "button", onclick }, example.label));
}
$("file").onchange = ({ target }) => {
  if (target.files.length) take(target.files[0]);
  // So that choosing the same file again, after mending it, counts as a change.
  target.value = "";
};
for (const id of ["type", "question", "columns", "response", "covariates", "chordal"]) $(id).addEventListener("change", suit);
$("lengthscale").oninput = () => (ownLengthscale = true);
addEventListener("resize", suit);
$("kind").onchange = () => {
  // Other variables may be meant as a matrix than as points.
  $("picks").replaceChildren();
  lookAgain();
};
$("key").onchange = () => $("columns").children.length || lookAgain();
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    $("drop").classList.toggle("over", name === "dragover");
    if (name === "drop" && event.dataTransfer.files.length) take(event.dataTransfer.files[0]);
  });
}
arrange();
