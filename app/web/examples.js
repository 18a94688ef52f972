// Files made in the browser, each with the form's values that suit it.

function normals(seed) {
  const uniform = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  return () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
}

function table(names, count, row) {
  return [names, ...Array.from({ length: count }, (_, k) => row(k).map((x) => x.toFixed(5)))].join("\n") + "\n";
}

function towns() {
  const normal = normals(7);
  const centres = Array.from({ length: 12 }, () => [2 * normal(), 2 * normal()]);
  return table(["lon", "lat"], 5000, (k) => centres[k % 12].map((x) => x + 0.4 * normal()));
}

function cloud() {
  const normal = normals(11);
  return table(["x", "y", "z"], 5000, () => [normal(), normal(), normal()]);
}

// A smooth field, made of random waves, with a slope in elevation and noise.
function survey() {
  const normal = normals(3);
  const waves = Array.from({ length: 200 }, () => ((size) => [size * normal(), size * normal(), 10 * normal()])(0.5 / Math.hypot(normal(), normal(), normal()) * 3 ** 0.5));
  return table(["x", "y", "elevation", "yield"], 3000, () => {
    const [x, y, elevation] = [4 * normal(), 4 * normal(), 100 + 20 * normal()];
    const field = waves.reduce((sum, [a, b, phase]) => sum + Math.cos(a * x + b * y + phase), 0) / 10;
    return [x, y, elevation, 8 - 0.02 * elevation + field + 0.3 * normal()];
  });
}

function lattice() {
  const side = 60, n = side ** 2, lines = [];
  for (let k = 0; k < n; k++) for (const step of [1, side]) if (Math.floor(k / step) % side) lines.push(`${k + 1} ${k + 1 - step}`);
  return `%%MatrixMarket matrix coordinate pattern symmetric\n${n} ${n} ${lines.length}\n${lines.join("\n")}\n`;
}

function mesh() {
  const side = 32, n = side ** 3, lines = [];
  for (let k = 0; k < n; k++) {
    lines.push(`${k + 1} ${k + 1} 6`);
    for (const step of [1, side, side ** 2]) if (Math.floor(k / step) % side) lines.push(`${k + 1} ${k + 1 - step} -1`);
  }
  return `%%MatrixMarket matrix coordinate real symmetric\n${n} ${n} ${lines.length}\n${lines.join("\n")}\n`;
}

const points = { kind: "points", question: "logdet", variance: "1", method: "", budget: "", rtol: "", triangle: "" };

export const EXAMPLES = [
  { label: "Smooth kernel", name: "cloud.csv", make: cloud, values: { ...points, type: '{"type":"rbf"}', lengthscale: "1.2", shift: "0.01" } },
  { label: "Rough kernel", name: "towns.csv", make: towns, values: { ...points, type: '{"type":"matern","nu":0.5}', lengthscale: "1", shift: "0.05" } },
  { label: "3-D mesh", name: "mesh.mtx", make: mesh, values: { ...points, kind: "matrix", shift: "0.01", rtol: "1e-3" } },
  { label: "A fit", name: "survey.csv", make: survey, covariates: ["elevation"], values: { ...points, question: "fit", type: '{"type":"matern","nu":1.5}' } },
  { label: "Spatial weights", name: "lattice.mtx", make: lattice, values: { ...points, kind: "matrix", question: "spatial" } },
];
