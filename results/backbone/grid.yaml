# backbone.yaml on the three benchmarks.
datasets: [multi_fashion, multi_mnist, multi_fashion_mnist]
methods: {default: []}
seeds: [0]
settings: backbone
