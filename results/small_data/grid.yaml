# 2,000 fixed overlays, seen 20 times: the networks overfit, and their spread should matter.
datasets:
  multi_fashion: {data: {class_path: mtl_mwgrad.MultiFashion}}
methods:
  one_network: [ensemble, {model: {num_particles: 1}}]
  ensemble: ensemble
  mwgrad_blob: mwgrad_blob
  blob_temperature_0.1: [mwgrad_blob, {model: {temperature: 0.1}}]
  mwgrad_svgd: mwgrad_svgd
seeds: [0, 1, 2]
settings:
  - ../short.yaml
  - data: {init_args: {train_size: 2000, fresh_overlays: false}}
    trainer: {max_epochs: 20}
