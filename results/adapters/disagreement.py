"""The mutual information of the checkpoints that are given, on 100 test tweets of each task of grid.yaml."""

import sys

import pandas as pd

import mtl_mwgrad as mw

tweets = pd.read_parquet("datasets/tables/tweeteval_small.parquet").query("split == 'test'")
for path in sys.argv[1:]:
    model = mw.load(path)
    each = [model.predict(tweets[tweets[task].notna()][:100])[task].model_uncertainty.mean() for task in model.tasks]
    print(f"{path}: {sum(each) / len(each):.4f} nats")
