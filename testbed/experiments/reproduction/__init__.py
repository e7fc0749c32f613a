"""`tpmppo reproduce`: the paper's evaluation, and the studies that it leaves out."""
