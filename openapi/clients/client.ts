// Usage: npm install && npm run build && node build/client.js MATRIX_FILE
import { openAsBlob } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import createClient from "openapi-fetch";
import type { components, paths } from "./schema.js";

type Schemas = components["schemas"];

const api = createClient<paths>({
  baseUrl: process.env.LOGDET_URL ?? "http://localhost:8000",
  headers: { authorization: `Bearer ${process.env.LOGDET_API_KEY ?? ""}` },
});

function answer<T>({ data, error }: { data?: T; error?: Schemas["Problem"] }): T {
  if (data === undefined) throw new Error(`${error?.code}: ${error?.detail}`);
  return data;
}

function asForm(fields: object = {}): FormData {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) {
    form.append(name, value instanceof Blob || typeof value === "string" ? value : JSON.stringify(value));
  }
  return form;
}

const request: Schemas["LogdetRequest"] = {
  kernel: { type: "rbf", lengthscale: 0.7 },
  points: [[0, 0], [0.123456, 1], [2, 0.5]],
  shift: 0.00002,
};
console.log("points", answer(await api.POST("/v1/logdet", { body: request })).logdet);

// openapi-typescript gives a file the type string.
const upload = { matrix: (await openAsBlob(process.argv[2])) as unknown as string, shift: 1 };
console.log("matrix", answer(await api.POST("/v1/logdet/upload", { body: upload, bodySerializer: asForm })).logdet);

let job = answer(await api.POST("/v1/jobs", { body: request }));
while (!job.finished_at) {
  await sleep(200);
  job = answer(await api.GET("/v1/jobs/{id}", { params: { path: { id: job.id } } }));
}
if (!job.result || !("logdet" in job.result)) throw new Error(job.error?.detail ?? job.status);
console.log("job", job.result.logdet);

const { error } = await api.POST("/v1/logdet", { body: { matrix: { format: "dense", data: [[1, 2], [2, 1]] } } });
console.log("error", `${error?.code}: ${error?.detail}`);
