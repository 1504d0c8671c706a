"""Users' tables. Only `encoder`, `module`, `names`, `roles` and `suffixes` may be imported without pandas."""
