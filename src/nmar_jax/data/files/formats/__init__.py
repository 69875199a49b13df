"""Each kind of file has a reader here, which gives named columns of cells."""
