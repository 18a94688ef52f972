#!/usr/bin/env bash
# Needs curl. Usage: client.sh MATRIX_FILE
set -euo pipefail
url=${LOGDET_URL:-http://localhost:8000}
call() { curl -sS --fail-with-body -H "Authorization: Bearer ${LOGDET_API_KEY:-}" "$url$1" "${@:2}"; }
# The first value of a field. With jq at hand, use that.
field() { grep -oE "\"$1\": ?\"?[^\",]+" | sed -nE '1s/^[^:]*: ?"?//p'; }

request='{"kernel": {"type": "rbf", "lengthscale": 0.7}, "points": [[0, 0], [0.123456, 1], [2, 0.5]], "shift": 0.00002}'
echo "points $(call /v1/logdet -d "$request" | field logdet)"

echo "matrix $(call /v1/logdet/upload -F "matrix=@$1" -F shift=1 | field logdet)"

id=$(call /v1/jobs -d "$request" | field id)
echo "job $(call "/v1/jobs/$id/events" -N | grep '^data:' | tail -n 1 | field logdet)"

call /v1/logdet -d '{"matrix": {"format": "dense", "data": [[1, 2], [2, 1]]}}' 2>/dev/null | field code | sed 's/^/error /' || true
