# The problem of equation.py, from the command line. Run it in the project's folder:
#   python train.py --config examples/equation.yaml
model:
  class_path: ParticleModule
  init_args:
    make_network: {class_path: examples.equation.Temperature, init_args: {width: 32}}
    losses: examples.equation.losses
    num_particles: 4
data:
  class_path: examples.equation.Points
trainer:
  max_epochs: 4
