% Needs Octave 7 and curl: Octave's own webwrite sends neither JSON nor files. Usage: octave client.m MATRIX_FILE
1;

function answer = call(path, varargin)
  url = merge(isempty(getenv("LOGDET_URL")), "http://localhost:8000", getenv("LOGDET_URL"));
  words = [{[url path], "-H", ["Authorization: Bearer " getenv("LOGDET_API_KEY")]}, varargin];
  quoted = cellfun(@(word) ["'" strrep(word, "'", "'\\''") "'"], words, "UniformOutput", false);
  [failed, text] = system(["curl -sS " strjoin(quoted)]);
  if failed, error("logdet:unreachable", "%s cannot be reached", url); end
  answer = jsondecode(text);
  if isfield(answer, "detail"), error(["logdet:" answer.code], "%s: %s", answer.code, answer.detail); end
end

function answer = post(path, request)
  file = tempname();
  removal = onCleanup(@() delete(file));
  stream = fopen(file, "w");
  fputs(stream, jsonencode(request));
  fclose(stream);
  answer = call(path, "--data-binary", ["@" file]);
end

request = struct("kernel", struct("type", "rbf", "lengthscale", 0.7), "points", [0 0; 0.123456 1; 2 0.5], "shift", 0.00002);
printf("points %.15g\n", post("/v1/logdet", request).logdet);

printf("matrix %.15g\n", call("/v1/logdet/upload", "-F", ["matrix=@" argv(){end}], "-F", "shift=1").logdet);

job = post("/v1/jobs", request);
while isempty(job.finished_at)
  pause(0.2);
  job = call(["/v1/jobs/" job.id]);
end
if isstruct(job.error), error("%s", job.error.detail); end
printf("job %.15g\n", job.result.logdet);

try
  post("/v1/logdet", struct("matrix", struct("format", "dense", "data", [1 2; 2 1])));
catch problem
  printf("error %s\n", problem.message);
end
