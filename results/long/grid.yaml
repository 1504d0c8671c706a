# The two data sets on which the paper is ahead of the default configs.
datasets: [multi_mnist, multi_fashion_mnist]
methods: {default: []}
seeds: [0]
settings: long
