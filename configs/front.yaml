# A trade-off front from one run: each particle has other priorities. Stack it on multi_fashion, multi_mnist or
# multi_fashion_mnist. The paper's LeNet is small enough that the two tasks compete for it.
model:
  trunk: mtl_mwgrad.LeNet
  optimizer: {init_args: {lr: 0.005}}
  priorities:
    - {top_left: 49}
    - {top_left: 4}
    - {}
    - {bottom_right: 4}
    - {bottom_right: 49}
