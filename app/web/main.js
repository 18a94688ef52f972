import { Problem, asCurl, cancel, follow } from "./api.js";
import { $ } from "./dom.js";
import * as form from "./form.js";
import * as results from "./results.js";

async function run() {
  // First, so that the last answer does not stand for this one while the file is looked at.
  results.begin();
  const request = await form.request(), upload = new AbortController();
  $("output").scrollIntoView({ block: "nearest" });
  $("cancel").disabled = false;
  $("cancel").onclick = () => upload.abort();
  let job;
  for await (job of follow(request, upload.signal)) {
    $("cancel").onclick = () => cancel(job.id, request.key).catch(results.showError);
    results.showProgress(job.progress);
  }
  showCurl({ ...request, fields: { ...request.fields, seed: String(job.seed) } });
  if (job.status === "failed") throw new Problem(job.error);
  if (job.status === "cancelled") results.showCancelled();
  else results.showResult(job.result, request.question);
}

function showCurl(request) {
  $("curl").textContent = asCurl(request);
  $("copy").textContent = "Copy";
  $("repeat").hidden = false;
  URL.revokeObjectURL($("download").href);
  Object.assign($("download"), { hidden: !request.generated, href: URL.createObjectURL(request.file), download: request.file.name });
}

$("form").onsubmit = async (event) => {
  event.preventDefault();
  $("run").disabled = true;
  try {
    await run();
  } catch (error) {
    if (error.name === "AbortError") results.showCancelled();
    else results.showError(error);
    form.offer(error);
  }
  $("run").disabled = false;
  $("cancel").disabled = true;
};

$("copy").onclick = async () => {
  getSelection().selectAllChildren($("curl"));
  // The clipboard is closed to a page that is not served over HTTPS or from this machine.
  const copied = await navigator.clipboard?.writeText($("curl").textContent).then(() => true, () => false);
  $("copy").textContent = copied ? "Copied" : "Selected: press Ctrl+C";
};
