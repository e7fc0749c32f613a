# Real llama.cpp and Ollama: the programs on PATH, or else conda-forge's.
LLAMA_VENV := .venv-llama
LLAMA_SERVER := $(LLAMA_VENV)/llama-server
OLLAMA := $(LLAMA_VENV)/ollama
TINY_GGUF := $(LLAMA_VENV)/tiny-llama.gguf
REAL_GGUF := $(LLAMA_VENV)/models/$(REAL_MODEL).gguf
GGUF := $(if $(filter %.gguf,$(MODEL)),$(MODEL),$(LLAMA_VENV)/models/$(MODEL).gguf)
EMBEDDING_MODEL := $(LLAMA_VENV)/embedding-model/model.safetensors

.PHONY: up-llama up-ollama bench-llama

up-llama: .venv/.serve $(LLAMA_SERVER) $(GGUF)  ## A local cell on real llama.cpp; MODEL=hub name or FILE.gguf
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 TPMPPO_LLAMA_SERVER=$(LLAMA_SERVER) TPMPPO_LLAMA_ARGS="--threads 1 $(LLAMA_ARGS)" \
	exec $(UP_CHATS) --engine llama-cpp --model "$(GGUF)" $(ARGS)

up-ollama: .venv/.serve $(OLLAMA) $(GGUF)  ## The same on real Ollama
	$(BIN)/python -m harness.ollama "$(GGUF)" $(basename $(notdir $(GGUF)))
	OLLAMA_MODELS=$(CURDIR)/$(LLAMA_VENV)/ollama-models OLLAMA_NO_CLOUD=1 TPMPPO_OLLAMA=$(OLLAMA) \
	exec $(UP_CHATS) --engine ollama --model $(basename $(notdir $(GGUF))) $(ARGS)

bench-llama: .venv/.dev $(LLAMA_SERVER) $(TINY_GGUF)  ## Chats on real llama.cpp, beside asking its servers in turn
	$(BIN)/python -m benchmarks.routers.llama_cpp $(ARGS)

$(LLAMA_SERVER): PACKAGE := llama.cpp=9222=cpu*
$(OLLAMA): PACKAGE := ollama=0.24.0=cpu*
$(LLAMA_SERVER) $(OLLAMA):
	mkdir -p $(LLAMA_VENV)
	@if program=$$(command -v $(@F)); then ln -sf "$$program" $@; \
	elif conda=$$(command -v micromamba || command -v mamba || command -v conda); then \
		"$$conda" create --quiet --yes --prefix $(CURDIR)/$@-env --override-channels \
			--channel conda-forge '$(PACKAGE)' && ln -sf $(@F)-env/bin/$(@F) $@; \
	else echo "This needs $(@F), or micromamba, mamba or conda to install it. Install one." >&2; exit 1; fi

$(LLAMA_VENV)/.installed:
	$(PYTHON) -m venv $(LLAMA_VENV)
	$(LLAMA_VENV)/bin/pip install --quiet gguf==0.19.0 huggingface_hub
	touch $@

$(LLAMA_VENV)/models/%.gguf: | $(LLAMA_VENV)/.installed
	$(LLAMA_VENV)/bin/python harness/real_model.py $* $@

$(EMBEDDING_MODEL): | $(LLAMA_VENV)/.installed
	$(LLAMA_VENV)/bin/hf download --quiet sentence-transformers/all-MiniLM-L6-v2 --local-dir $(@D) \
		config.json tokenizer.json tokenizer_config.json special_tokens_map.json modules.json 1_Pooling/config.json $(@F)

$(TINY_GGUF): harness/tiny_gguf.py | $(LLAMA_VENV)/.installed
	$(LLAMA_VENV)/bin/python harness/tiny_gguf.py $@
