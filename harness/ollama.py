"""Real Ollama, for tests, benchmarks and `make up-ollama`. As a program, it imports a GGUF file:

python -m harness.ollama FILE.gguf NAME
"""

import hashlib
import sys
from contextlib import contextmanager
from pathlib import Path

from edge_node.engines.remote.launches import ollama_launch
from harness.llama_cpp import REAL_GGUF
from harness.vllm import HTTP, ROOT, serving

PROGRAM = str(ROOT / ".venv-llama/ollama")
_EMBEDDING_FOLDER = ROOT / ".venv-llama/embedding-model"
# ChatML with tools, which the template that Ollama picks for this model does not take.
WITH_TOOLS = """{{- if .Tools }}<|im_start|>system
You may call these tools: {{ .Tools }}<|im_end|>
{{ end }}{{- range .Messages }}<|im_start|>{{ .Role }}
{{ .Content }}{{ range .ToolCalls }}<tool_call>
{"name": "{{ .Function.Name }}", "arguments": {{ .Function.Arguments }}}
</tool_call>{{ end }}<|im_end|>
{{ end }}<|im_start|>assistant
"""


@contextmanager
def ollama_server(folder, **variables):
    """The process of a server with its defaults, which keeps its models in this folder."""
    launch = ollama_launch(None, PROGRAM)
    variables |= {"OLLAMA_MODELS": str(folder), "HOME": str(folder), "OLLAMA_NO_CLOUD": "1"}
    with serving(launch._replace(environment=launch.environment | variables), 1, "/api/version") as [server]:
        yield server


def install(url, name, gguf=REAL_GGUF, template=None, **parameters):
    """A chat model, on one thread."""
    fields = {"template": template, "parameters": {"stop": ["<|im_end|>"]}} if template else {}
    fields["parameters"] = fields.get("parameters", {}) | parameters
    _create(url, name, {"model.gguf": Path(gguf)}, **fields)


def install_embedding(url, name):
    paths = [path for path in _EMBEDDING_FOLDER.rglob("*.*") if ".cache" not in path.parts]
    _create(url, name, {str(path.relative_to(_EMBEDDING_FOLDER)): path for path in paths}, parameters={})


def loaded(url):
    return sorted(model["name"] for model in HTTP.get(f"{url}/api/ps").json()["models"])


def _create(url, name, files, parameters, **fields):
    digests = {}
    for file_name, path in files.items():
        with path.open("rb") as file:
            digests[file_name] = f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
            file.seek(0)
            if not HTTP.head(blob := f"{url}/api/blobs/{digests[file_name]}").is_success:
                HTTP.post(blob, content=file).raise_for_status()
    body = {"model": name, "files": digests, "stream": False, "parameters": {"num_thread": 1} | parameters}
    answer = HTTP.post(f"{url}/api/create", json=body | fields)
    assert answer.is_success, answer.text


if __name__ == "__main__":
    with ollama_server(ROOT / ".venv-llama/ollama-models") as own:
        install(own.url, sys.argv[2], sys.argv[1])
