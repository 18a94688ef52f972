// The left-hand side of the page: from its controls to a request.

import { inspect } from "./api.js";
import { $, element } from "./dom.js";
import { EXAMPLES } from "./examples.js";

const MATRIX_NAME = /\.(mtx|mm|rb|hb|[rpic][su]a|gal|gwt)(\.(gz|bz2|zip))?$|\.tar\.gz$/i;
const form = $("form");
let file = null, generated = false, inspection = null, inspections = 0;

const key = () => $("key").value.trim();
const picks = () => Object.fromEntries([...$("picks").querySelectorAll("select")].map((box) => [box.name, box.value]));

export async function request() {
  // The form may change again during the wait.
  for (let seen; seen !== inspection; ) await (seen = inspection);
  if (!file) throw new Error("Choose a file or an example first.");
  const kind = $("kind").value, fields = {};
  if (kind === "points") {
    const boxes = [...$("columns").querySelectorAll("input")], chosen = boxes.filter((box) => box.checked);
    if (boxes.length && !chosen.length) throw new Error("Tick at least one column.");
    if (chosen.length) fields.columns = JSON.stringify(chosen.map((box) => JSON.parse(box.value)));
    fields.kernel = $("type").value ? JSON.stringify({ ...JSON.parse($("type").value), ...parameters() }) : $("kernel").value;
  }
  for (const [name, value] of new FormData(form)) {
    if (value.trim() && !form.elements[name].closest("[hidden]")) fields[name] = value.trim();
  }
  return { kind, file, fields, generated, key: key() };
}

function parameters() {
  const numbers = (id) => {
    // "0,5" may be a decimal comma, so a comma separates only with a space after it.
    const values = $(id).value.trim().split(/,?\s+/).map((word) => (word ? Number(word) : NaN));
    if (!values.every(Number.isFinite)) throw new Error(`The ${id} must be a number such as 0.5, with a decimal point. Put spaces between several.`);
    return values.length === 1 ? values[0] : values;
  };
  return { lengthscale: numbers("lengthscale"), variance: numbers("variance") };
}

function lookAgain() {
  inspections++;
  $("columns").replaceChildren();
  arrange();
  inspection = file && $("kind").value === "points" ? look(inspections) : null;
}

// Asks the server what the file holds. A choice of sheet or variable comes before that of columns.
async function look(turn) {
  const found = await inspect(file, picks(), key());
  // Answers come in any order, and an earlier one is about a file or sheet that is no longer chosen.
  if (turn !== inspections) return;
  if (offer(found)) return look(turn);
  const boxes = (found.code === "unknown_column" && found.choices) || [];
  $("columns").replaceChildren(...(boxes.length ? [element("span", {}, "Columns")] : []), ...boxes.map((name) => {
    const box = element("input", { type: "checkbox", checked: true, value: JSON.stringify(name) });
    return element("label", { className: "check" }, box, typeof name === "number" ? `column ${name}` : name);
  }));
  if (/`matrix`/.test(found.message) && !/must be/.test(found.message)) $("kind").value = "matrix";
  arrange();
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

function take(chosen, values = null) {
  [file, generated] = [chosen, Boolean(values)];
  $("file-name").textContent = chosen.name;
  $("picks").replaceChildren();
  for (const [name, value] of Object.entries(values ?? { kind: MATRIX_NAME.test(chosen.name) ? "matrix" : "points" })) {
    form.elements[name].value = value;
  }
  lookAgain();
}

function arrange() {
  for (const part of form.querySelectorAll("[data-kind]")) part.hidden = part.dataset.kind !== $("kind").value;
  $("columns").hidden ||= !$("columns").children.length;
  $("simple-kernel").hidden = !$("type").value;
  $("json-kernel").hidden = Boolean($("type").value);
}

for (const { label, name, make, values } of EXAMPLES) {
  $("examples").append(element("button", { type: "button", onclick: () => take(new File([make()], name), values) }, label));
}
$("file").onchange = ({ target }) => {
  if (target.files.length) take(target.files[0]);
  // So that choosing the same file again, after mending it, counts as a change.
  target.value = "";
};
$("type").onchange = arrange;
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
