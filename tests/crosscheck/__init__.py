"""A cross-check of prices and Greeks over combinations of model, contract and method.

    python -m tests.crosscheck                       # A fixed sample with each pair and twist.
    python -m tests.crosscheck --seed 7 --count 300  # A fresh one.

`choices` picks the combinations, and `draws` turns each into trades, which are plain data
(`trade`). `library` prices them with jaxqmc and `oracle` by brute force, `checks` says what should
agree, `sharpening` spends more samples where they are needed, and `verdicts` says whether it does.

`twists` lists kinds of users' code that are easy to misread, and `twisted_draws` draws them.
`wrappers` lists the models that are made from models, which are laid over a combination.

To add a model or a contract, name it in `choices`, draw its arguments in `draws`, and give it a
function in `oracle.paths` or `oracle.payoffs`. Then add lines to `fixed_sample.txt`, until
`tests/test_crosscheck.py` finds no pair of choices missing.
"""

import gc
import os

gc.set_threshold(100_000, 20, 20)  # Tracing makes many objects, and few of them are garbage.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # On small products, more threads only spin.
