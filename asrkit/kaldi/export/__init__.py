"""Writing models, lattices and corpora as Kaldi reads them."""
