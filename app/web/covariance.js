// A fitted covariance against the distance along the first coordinate.

import { short } from "./plots.js";

const MATERN = {
  0.5: (r) => Math.exp(-r),
  1.5: (r) => (1 + 3 ** 0.5 * r) * Math.exp(-(3 ** 0.5) * r),
  2.5: (r) => (1 + 5 ** 0.5 * r + (5 * r ** 2) / 3) * Math.exp(-(5 ** 0.5) * r),
};
const scale = (kernel) => [kernel.lengthscale].flat()[0];
const terms = (kernel) => kernel.kernels?.flatMap(terms) ?? [kernel];

// NaN for a kernel that is no function of that distance, or has no closed form.
function at(kernel, distance) {
  const r = distance / scale(kernel), parts = kernel.kernels?.map((part) => at(part, distance));
  const formulas = {
    sum: () => parts.reduce((a, b) => a + b),
    product: () => parts.reduce((a, b) => a * b),
    rbf: () => Math.exp(-(r ** 2) / 2),
    matern: () => MATERN[kernel.nu]?.(r),
    rational_quadratic: () => (1 + r ** 2 / (2 * kernel.alpha)) ** -kernel.alpha,
    periodic: () => Math.exp(-2 * (Math.sin((Math.PI * distance) / kernel.period) / scale(kernel)) ** 2),
  };
  return kernel.variance * formulas[kernel.type]?.();
}

export function covariance({ kernel, shift, input }) {
  const all = terms(kernel), reach = 4 * Math.max(...all.map((term) => term.period ?? scale(term)));
  const rows = Array.from({ length: 201 }, (_, k) => ({ x: (reach * k) / 200, y: at(kernel, (reach * k) / 200) }));
  if (new Set(all.map((term) => String(term.columns))).size > 1 || !rows.every(({ y }) => Number.isFinite(y))) return null;
  const chordal = [kernel, ...all].some((term) => term.distance === "chordal"), first = input.columns?.[0].name ?? "the first coordinate";
  const across = chordal ? "distance in km" : all.some((term) => Array.isArray(term.lengthscale)) ? `distance along ${first}` : "distance";
  return { rows, title: "The fitted covariance", across, caption: `At distance 0, noise adds ${short(shift)}.` };
}
