// Small SVG plots, drawn at the width of their container so that text keeps its size.

export const short = (x) => {
  const size = Math.abs(x);
  return (size && (size < 1e-3 || size >= 1e6) ? x.toExponential(1).replace(".0e", "e").replace("e+", "e") : Number(x.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 6 })).replaceAll("-", "−");
};

function add(parent, name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function canvas(container, height, label) {
  container.replaceChildren();
  const width = container.clientWidth;
  return [add(container, "svg", { width, height, role: "img", "aria-label": label }), width];
}

// An axis is {low, high, ticks: [[value, label]]}, in logarithms where the scale is logarithmic.
function linear(low, high) {
  if (!(high > low)) [low, high] = [low - 1, high + 1];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((k) => k * unit).find((size) => (high - low) / size <= 5);
  const digits = Math.min(20, Math.max(0, -Math.floor(Math.log10(step)))), first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
  const label = (x) => x.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }).replace("-", "−");
  return { low, high, ticks: values.map((x) => [x, label(x)]) };
}

function decades(logs) {
  const low = Math.floor(Math.min(...logs) - 0.05), high = Math.ceil(Math.max(...logs) + 0.05);
  const step = Math.ceil((high - low) / 5), first = Math.ceil(low / step);
  const powers = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
  return { low, high, ticks: powers.map((power) => [power, short(10 ** power)]) };
}

function frame(container, label, across, up, xLabel, height = 210) {
  const [svg, width] = canvas(container, height, label);
  const left = 12 + 7.5 * Math.max(...up.ticks.map(([, text]) => text.length)), right = width - 14, top = 8, bottom = height - 38;
  const x = (value) => left + ((value - across.low) / (across.high - across.low)) * (right - left);
  const y = (value) => bottom - ((value - up.low) / (up.high - up.low)) * (bottom - top);
  for (const [value, text] of up.ticks) {
    add(svg, "line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) });
    add(svg, "text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, text);
  }
  for (const [value, text] of across.ticks) add(svg, "text", { x: x(value), y: bottom + 16, "text-anchor": "middle" }, text);
  add(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xLabel);
  const inside = add(svg, "svg", { y: top, width, height: bottom - top, viewBox: `0 ${top} ${width} ${bottom - top}` });
  // Far outside the frame a line is clipped anyway, and browsers draw huge coordinates badly.
  return [inside, (a, b) => [x(a), Math.max(-1e4, Math.min(1e4, y(b)))]];
}

// Early intervals can be thousands of times wider than the last, and are left to run out of the frame.
export function convergence(container, history) {
  const last = history.at(-1), reach = 6 * (last.interval[1] - last.interval[0]) || 1e-9 * Math.abs(last.logdet);
  const ends = history.flatMap((step) => step.interval);
  const low = Math.max(Math.min(...ends), last.logdet - reach), high = Math.min(Math.max(...ends), last.logdet + reach);
  const across = linear(history[0].matvecs, last.matvecs), up = linear(low - reach / 20, high + reach / 20);
  const [svg, at] = frame(container, "The estimate against products", across, up, "matrix-vector products");
  const side = (k) => history.map((step) => at(step.matvecs, step.interval[k]));
  add(svg, "polygon", { class: "band", points: [...side(0), ...side(1).reverse()].join(" ") });
  add(svg, "polyline", { class: "curve", points: history.map((step) => at(step.matvecs, step.logdet)).join(" ") });
  add(svg, "polyline", { class: "curve", points: last.interval.map((end) => at(last.matvecs, end)).join(" ") });
  const [cx, cy] = at(last.matvecs, last.logdet);
  add(svg, "circle", { class: "mark", cx, cy, r: 4 });
}

function around(values) {
  const low = Math.min(...values), high = Math.max(...values), margin = (high - low) / 30;
  return linear(low - margin, high + margin);
}

export function scatter(container, points, xLabel) {
  const [across, up] = [0, 1].map((k) => around(points.map((point) => point[k])));
  const [svg, at] = frame(container, "The points", across, up, xLabel, 300);
  add(svg, "path", { class: "dots", d: points.map(([a, b]) => `M${at(a, b)}h0`).join("") });
}

// Each row is {x, y}, with an interval if y has one.
export function curve(container, rows, label, xLabel, logarithmic = false) {
  const xs = rows.map(({ x }) => (logarithmic ? Math.log10(x) : x)), ends = rows.map(({ y, interval }) => interval ?? [y, y]);
  const [svg, at] = frame(container, label, logarithmic ? decades(xs) : linear(xs[0], xs.at(-1)), around(ends.flat()), xLabel, 260);
  const side = (k) => ends.map((both, row) => at(xs[row], both[k]));
  add(svg, "polygon", { class: "band", points: [...side(0), ...side(1).reverse()].join(" ") });
  add(svg, "polyline", { class: "curve", points: rows.map(({ y }, row) => at(xs[row], y)).join(" ") });
}

export function spectrum(container, eigenvalues) {
  const logs = eigenvalues.map(Math.log10);
  const [svg, at] = frame(container, "Eigenvalues by rank", linear(0, logs.length), decades([0, ...logs]), "rank");
  add(svg, "polyline", { class: "threshold", points: [at(0, 0), at(logs.length, 0)].join(" ") });
  add(svg, "polyline", { class: "curve", points: logs.map((value, k) => at(k + 1, value)).join(" ") });
}

export function decision(container, errors, threshold) {
  const [svg, width] = canvas(container, 112, "Both leave-one-out errors against the threshold");
  const left = 72, scale = (width - left - 64) / Math.max(threshold, ...errors.map(({ error }) => error));
  errors.forEach(({ rank, error }, k) => {
    const y = 26 + 42 * k;
    add(svg, "text", { x: 0, y: y + 18 }, `rank ${rank}`);
    add(svg, "rect", { class: k ? "mark" : "band", x: left, y, width: Math.max(1, error * scale), height: 26, rx: 3 });
    add(svg, "text", { x: left + Math.max(error, threshold) * scale + 8, y: y + 18 }, short(error));
  });
  const x = left + threshold * scale;
  add(svg, "line", { class: "threshold", x1: x, x2: x, y1: 18, y2: 104 });
  add(svg, "text", { class: "threshold-label", x, y: 12, "text-anchor": "middle" }, `threshold ${short(threshold)}`);
}
