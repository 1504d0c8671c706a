# The paper's set-up, for as many of its 100 epochs as half an hour on one Zen 3 core allows.
datasets: [multi_fashion]
methods: [mwgrad_blob]
seeds: [0]
settings: [paper, {trainer: {max_epochs: 9}}]
