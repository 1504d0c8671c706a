# The default configs, as shipped.
datasets: [multi_mnist, multi_fashion_mnist, multi_fashion]
methods: {default: []}
seeds: [0, 1]
