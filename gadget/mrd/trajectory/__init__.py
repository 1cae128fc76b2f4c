"""Where each sample lies in k-space: from stored coordinates, or from the data alone."""
