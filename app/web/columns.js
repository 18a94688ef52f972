// A table's columns: what each is used for, the first rows, and a plot of the points.

import { $, element, fillTable } from "./dom.js";
import { scatter } from "./plots.js";

const EARTH_RADIUS = 6371, CONTINENT = 20;
const LONGITUDE = /^(lon|long|lng|longitude)$/i, LATITUDE = /^(lat|latitude)$/i;
// Names that go together as coordinates. Each is a list of those that must be there.
const KNOWN = [[LONGITUDE, LATITUDE], [/^east(ing)?$/i, /^north(ing)?$/i], [/^x$/i, /^y$/i, /^z$/i], [/^x$/i, /^y$/i]];
let names = [], table = null;

const title = (name) => (typeof name === "number" ? `column ${name}` : name);
const boxes = (id) => [...$(id).querySelectorAll("input")];
const ticked = (id) => names.map((_, k) => k).filter((k) => boxes(id)[k].checked);
const find = (pattern, among = names.keys()) => [...among].find((k) => pattern.test(names[k]));

export function offer(choices, covariates = []) {
  [names, table] = [choices, null];
  const known = KNOWN.map((patterns) => patterns.map((pattern) => find(pattern))).find((found) => !found.includes(undefined));
  const likely = known ?? [...names.keys()].slice(0, names.length > 3 ? 2 : 3);
  const chips = (id, label, checked) => $(id).replaceChildren(...(names.length ? [element("span", {}, label)] : []), ...names.map((name, k) => {
    return element("label", { className: "check" }, element("input", { type: "checkbox", checked: checked(k) }), title(name));
  }));
  chips("columns", "Coordinates", (k) => likely.includes(k));
  chips("covariates", "Covariates", (k) => covariates.includes(names[k]));
  $("response").replaceChildren(...names.map((name, k) => element("option", { value: k }, title(name))));
  $("response").value = [...names.keys()].findLast((k) => !likely.includes(k)) ?? names.length - 1;
}

export const take = (rows) => (table = rows);

// The places of those that are ticked, with longitude and latitude first.
export function coordinates() {
  const chosen = ticked("columns"), pair = [LONGITUDE, LATITUDE].map((pattern) => find(pattern, chosen));
  return pair.includes(undefined) ? chosen : [...new Set([...pair, ...chosen])];
}

export function spanContinent() {
  const pair = [LONGITUDE, LATITUDE].map((pattern) => table.sample.map((row) => row[find(pattern, coordinates())]));
  const degrees = pair.every((values, k) => values.every((value) => Math.abs(value) <= (k ? 90 : 360)));
  return degrees && pair.some((values) => Math.max(...values) - Math.min(...values) > CONTINENT);
}

export function fields(fitting) {
  if (!names.length) {
    if (fitting) throw new Error("The file’s columns could not be read, so there is no response to fit. Check the file and the key.");
    return {};
  }
  if (!coordinates().length) throw new Error("Tick at least one column as a coordinate.");
  const listed = (places) => JSON.stringify(places.map((k) => names[k])), covariates = ticked("covariates");
  // In a list, a name that looks like a number or like JSON stays a name.
  const response = $("response").value, y = /^\p{L}/u.test(names[response]) || typeof names[response] === "number" ? String(names[response]) : listed([response]);
  const own = fitting && { y, ...(covariates.length && { covariates: listed(covariates) }) };
  return { columns: listed(coordinates()), ...own };
}

// Draws the preview, and gives a lengthscale that suits the points: a fifth of their median distance.
export function show(chordal, fitting) {
  const response = fitting && names.length ? Number($("response").value) : undefined;
  for (const id of ["columns", "covariates"]) {
    boxes(id).forEach((box, k) => Object.assign(box, { disabled: k === response, checked: box.checked && k !== response }));
  }
  $("preview").hidden = !table;
  if (!table) return null;
  $("preview").querySelector("h2").textContent = `${table.n.toLocaleString("en")} complete rows${table.partial ? " at the start of the file" : ""}`;
  fillTable($("preview").querySelector("table"), names.map(title), table.first.map((row) => row.map((x) => String(Number(x.toPrecision(10))))));
  const chosen = coordinates(), [across, up = response] = chosen, figure = $("preview").querySelector("figure");
  figure.hidden = across === undefined;
  if (figure.hidden) return null;
  scatter(figure.querySelector("div"), table.sample.map((row) => [row[across], row[up] ?? 0]), title(names[across]));
  const some = table.sample.length < table.n ? `, for ${table.sample.length.toLocaleString("en")} of the rows` : "";
  figure.querySelector("figcaption").textContent = `${up === undefined ? "" : `${title(names[up])} against `}${title(names[across])}${some}.`;

  const places = table.sample.slice(0, 200).map((row) => chosen.map((k) => row[k])).map((place) => (chordal ? onEarth(place) : place));
  const suited = (axes) => {
    const distances = places.flatMap((a, k) => places.slice(0, k).map((b) => Math.hypot(...axes.map((axis) => a[axis] - b[axis]))));
    const apart = distances.filter((distance) => distance > 0).sort((a, b) => a - b);
    return Number(((apart[apart.length >> 1] ?? 5) / 5).toPrecision(2));
  };
  const axes = [...places[0].keys()];
  return chordal ? [suited(axes.slice(0, 3)), ...axes.slice(3).map((axis) => suited([axis]))].join(" ") : String(suited(axes));
}

function onEarth([longitude, latitude, ...rest]) {
  const [a, b] = [longitude, latitude].map((degrees) => (degrees * Math.PI) / 180);
  return [...[Math.cos(b) * Math.cos(a), Math.cos(b) * Math.sin(a), Math.sin(b)].map((x) => EARTH_RADIUS * x), ...rest];
}
