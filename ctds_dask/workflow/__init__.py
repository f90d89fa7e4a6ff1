"""From a study to its estimates: read the inputs, fan out over animals and imputations, and reduce."""
