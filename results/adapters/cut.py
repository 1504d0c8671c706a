"""Writes the table of grid.yaml: 1,500 training and up to 400 validation tweets per task, and all their test tweets."""

import pandas as pd

TASKS, MOST = ["emotion", "irony", "offensive"], {"train": 1500, "val": 400, "test": None}

tweets = pd.read_parquet("datasets/tables/tweeteval.parquet").sample(frac=1, random_state=0)
parts = [
    tweets[tweets[task].notna() & (tweets.split == split)][:most] for task in TASKS for split, most in MOST.items()
]
pd.concat(parts)[["text", *TASKS, "split"]].to_parquet("datasets/tables/tweeteval_small.parquet", index=False)
