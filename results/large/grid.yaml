# large.yaml on the three benchmarks.
datasets: [multi_fashion, multi_mnist, multi_fashion_mnist]
methods: [mwgrad_blob]
seeds: [0]
settings: large
