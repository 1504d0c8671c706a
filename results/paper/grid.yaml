# The paper's set-up, for all of its 100 epochs.
datasets: [multi_fashion]
methods: [mwgrad_blob]
seeds: [0]
settings: [paper]
