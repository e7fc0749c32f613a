# Real llama.cpp: the llama-server on PATH, or else conda-forge's, and a small random Llama.
LLAMA_VENV := .venv-llama
TINY_GGUF := $(LLAMA_VENV)/tiny-llama.gguf
LLAMA_SERVER := $(LLAMA_VENV)/llama-server
GGUF := $(or $(MODEL),$(TINY_GGUF))

.PHONY: up-llama bench-llama

# A slot for each of the scenario's 20 users, since a static batch starts all at once.
up-llama: .venv/.serve $(LLAMA_SERVER) $(if $(MODEL),,$(TINY_GGUF))  ## A local cell on real llama.cpp; MODEL=FILE.gguf
	TPMPPO_LLAMA_SERVER=$(LLAMA_SERVER) TPMPPO_LLAMA_ARGS="--parallel 20 --ctx-size 10240 --threads 1 $(LLAMA_ARGS)" \
	exec $(BIN)/tpmppo up --engine llama-cpp --scenario cpu-tiny --fit-load --model "$(GGUF)" $(ARGS)

bench-llama: .venv/.dev $(LLAMA_SERVER) $(TINY_GGUF)  ## Chats on real llama.cpp, beside asking its servers in turn
	$(BIN)/python -m benchmarks.routers.llama_cpp $(ARGS)

$(LLAMA_SERVER):
	mkdir -p $(LLAMA_VENV)
	@if server=$$(command -v llama-server); then ln -sf "$$server" $@; \
	elif conda=$$(command -v micromamba || command -v mamba || command -v conda); then \
		"$$conda" create --quiet --yes --prefix $(CURDIR)/$(LLAMA_VENV)/server --override-channels \
			--channel conda-forge 'llama.cpp=9222=cpu*' && ln -sf server/bin/llama-server $@; \
	else echo "This needs llama-server, or micromamba, mamba or conda to install it. Install one." >&2; exit 1; fi

$(TINY_GGUF): harness/tiny_gguf.py
	$(PYTHON) -m venv $(LLAMA_VENV)
	$(LLAMA_VENV)/bin/pip install --quiet gguf==0.19.0 huggingface_hub
	$(LLAMA_VENV)/bin/python harness/tiny_gguf.py $@
