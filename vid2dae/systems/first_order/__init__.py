"""From a table of states to a first-order DAE: the pipeline that reactions and generic tables share."""
