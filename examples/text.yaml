# The 28 labels of GoEmotions, on a frozen sentence encoder. The table has the columns `text` and `split`, and one of
# zeros and ones for each label. It needs the `text` extra.
#   mwgrad train --config examples/text.yaml --data.path goemotions.parquet
data:
  class_path: mtl_mwgrad.TableDataModule
  init_args:
    inputs: [text]
    targets:
      "*": binary
    split_column: split
