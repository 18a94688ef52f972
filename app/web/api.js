// The service as the page uses it. A request is {question, kind, file, fields, key}.

const ROUTES = { logdet: "logdet/upload", fit: "gp/fit", sweep: "sweep", spatial: "spatial" };
// Of a file past this many bytes, only the start is looked at.
const LARGE = 5e7;

export class Problem extends Error {
  constructor({ detail, code, choices }) {
    super(detail);
    Object.assign(this, { code, choices });
  }
}

async function call(path, key, options = {}) {
  if (!/^[!-~]*$/.test(key)) throw new Problem({ detail: "A key has no spaces or accents. Paste it again." });
  let response;
  try {
    response = await fetch(path, { ...options, headers: key ? { authorization: `Bearer ${key}` } : {} });
  } catch (error) {
    if (error.name === "AbortError") throw error;
    throw new Problem({ detail: "The server cannot be reached, or the file has changed since it was chosen." });
  }
  if (response.ok) return response;
  const unexplained = { detail: `The server answered ${response.status}, and gave no reason.` };
  throw new Problem(await response.json().catch(() => unexplained));
}

function formOf({ kind, file, fields }) {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) form.append(name, value);
  form.append(kind, file, "data");
  return form;
}

// Runs the request as a job, and yields the job at each change. `signal` aborts the upload.
export async function* follow(request, signal) {
  const further = { logdet: { trace: "true" }, fit: { fit: "true" } }[request.question];
  const body = formOf({ ...request, fields: { ...request.fields, ...further } });
  let job = await (await call("v1/jobs", request.key, { method: "POST", body, signal })).json();
  yield job;
  do {
    // EventSource cannot send a key.
    const events = await call(`v1/jobs/${job.id}/events`, request.key);
    const reader = events.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let part; !(part = await reader.read().catch(() => ({ done: true }))).done; ) {
      const lines = (rest + part.value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data: ")) yield (job = JSON.parse(line.slice(6)));
    }
    // A proxy may end the stream before the job.
    if (!job.finished_at) await new Promise((resume) => setTimeout(resume, 1000));
  } while (!job.finished_at);
}

export const cancel = (id, key) => call(`v1/jobs/${id}/cancel`, key, { method: "POST" });

// Asks for a column that no file has. The refusal lists those that it has, and comes before any row is read.
export async function inspect(file, picks, key) {
  const sample = file.size > LARGE ? file.slice(0, 2 ** 18) : file;
  const fields = { ...picks, kernel: '{"type":"rbf"}', columns: "[-1]" };
  const body = formOf({ kind: "points", file: sample, fields });
  const refusal = await call("v1/logdet/upload", key, { method: "POST", body }).catch((problem) => problem);
  return sample === file || refusal.choices ? refusal : {};
}

// The first rows of these columns and a sample of the others; or null, since a run will say what is wrong.
export async function preview(file, picks, columns, key) {
  const partial = file.size > LARGE, start = partial && (await file.slice(0, 2 ** 21).text());
  const sample = partial ? new Blob([start.slice(0, start.lastIndexOf("\n") + 1)]) : file;
  const body = formOf({ kind: "points", file: sample, fields: { ...picks, columns: JSON.stringify(columns), drop_incomplete: "true" } });
  return call("v1/page/preview", key, { method: "POST", body }).then(async (found) => ({ ...(await found.json()), partial }), () => null);
}

export function asCurl({ question, kind, file, fields, key }) {
  const quoted = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
  // curl gives ; and , a meaning of their own in a file's name, unless that is in double quotes.
  const name = /^\w[\w.-]*$/.test(file.name) ? file.name : `"./${file.name.replace(/["\\]/g, "\\$&")}"`;
  return [
    `curl ${quoted(new URL(`v1/${ROUTES[question]}`, location.href).href)}`,
    ...(key ? ['-H "Authorization: Bearer $LOGDET_API_KEY"'] : []),
    `-F ${quoted(`${kind}=@${name}`)}`,
    ...Object.entries(fields).map(([field, value]) => {
      return `${/^[\w.+-]+$/.test(value) ? "-F" : "--form-string"} ${quoted(`${field}=${value}`)}`;
    }),
  ].join(" \\\n  ");
}
