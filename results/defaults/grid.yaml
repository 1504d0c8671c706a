# The default configs, as shipped.
datasets: [multi_fashion, multi_mnist, multi_fashion_mnist]
methods: [mwgrad_blob]
seeds: [0, 1]
