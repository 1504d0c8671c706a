# The control for ../defaults: the same configs and seed, with a plain deep ensemble in MWGraD's place.
datasets: [multi_fashion_mnist, multi_fashion]
methods: [ensemble]
seeds: [0]
