# The commands that made the shipped policies. `paper` is named ten times, for two episodes in three.
.PHONY: weights weights-paper weights-continuous

TRAINING_CELLS := $(foreach n,1 2 3 4 5 6 7 8 9 10,paper) \
	a100-llama2-7b a100-llama3-8b h100-llama2-7b h100-llama3-8b cpu-tiny
TRAIN_STATIC := $(BIN)/tpmppo train $(addprefix --scenario ,$(TRAINING_CELLS)) --varied --seed 0
RADIO_CELLS := $(foreach n,1 2 3 4,edge-vision) paper

# The second command adds the correction for estimated channels, and keeps the first one's network as it is.
# So the shipped tp-mppo.safetensors also serves as its --base.
weights: .venv/.dev  ## Train tp-mppo and tp-mppo-count again, and ship them
	$(TRAIN_STATIC) --episodes 8000 --out runs/exact.safetensors
	$(BIN)/tpmppo train $(addprefix --scenario ,$(RADIO_CELLS)) --varied --seed 0 --episodes 1280 \
		--base runs/exact.safetensors --failure-cost 0.3 --out runs/tp-mppo.safetensors
	$(TRAIN_STATIC) --episodes 800 --failure-cost 0 --out runs/tp-mppo-count.safetensors
	cp runs/tp-mppo.safetensors runs/tp-mppo-count.safetensors policy/weights/static/

weights-paper: .venv/.dev  ## The same for the paper's four learners
	for name in tp-mppo-flat mppo tp-ppo rewardless; do \
		$(BIN)/tpmppo train --algorithm $$name --episodes 320 --seed 0 && \
		cp runs/$$name.safetensors policy/weights/static/ || exit; \
	done

weights-continuous: .venv/.dev  ## The same for tp-mppo under continuous batching
	$(BIN)/tpmppo train --scenario trace-a100 --varied --seed 0 --token-weight 0.15 --episodes 960 \
		--out runs/continuous.safetensors
	cp runs/continuous.safetensors policy/weights/continuous/tp-mppo.safetensors
