"""What the report says of the methods, the checks and its own words, for a reader who knows none of them."""

METHODS = {
    "rubin": "fits the model to each of many plausible paths between the fixes, and averages the fits by Rubin's "
    "rules. Its intervals allow for not knowing the true path.",
    "lasso": "asks which terms help to predict hours that were held back from the fit. It sets the others to zero, "
    "pulls the rest toward zero, and gives no intervals.",
    "group_lasso": "asks which drivers help to predict hours that were held back from the fit. It sets the others "
    "to zero, pulls the rest toward zero, and gives no intervals.",
    "mi_group_lasso": "keeps or drops each driver as group_lasso does, but lets its effect differ from one "
    "plausible path to the next. It gives no intervals.",
    "bayes": "gives the posterior distribution of each effect, over many plausible paths between the fixes. It "
    "assumes that the model is right, so for real animals its intervals are often too narrow.",
    "bayes_lasso": "gives posterior distributions under a prior that pulls weak effects toward zero. Like bayes, it "
    "assumes that the model is right.",
    "exact": "fits the model to the fixes themselves, allowing for every path that could join them. By "
    "default it also tells rest from travel.",
}

CHECKS = {
    "residual_normality": "Are there sudden jumps or stops that the paths' model does not expect?",
    "residual_autocorrelation": "Does the paths' model miss a pattern from one fix to the next?",
    "residence": "Do stays in a cell last longer or shorter than predicted?",
    "direction": "Are some directions taken more often than predicted?",
    "draws": "Were too few paths drawn for steady estimates?",
    "cells_per_fix": "Are the fixes too far apart to show which cells were crossed?",
    "collinearity": "Do some drivers carry nearly the same information?",
}

GLOSSARY = {
    "Fix": "One recorded position of an animal.",
    "Cell": "One square of the grid. The model describes moves from a cell to its four neighbours.",
    "Imputed path": "One plausible route between the fixes, drawn at random. Many are drawn, since the true one is "
    "not known.",
    "Raster": "A map made of pixels, such as elevation or land cover. No-data is a pixel that has no value.",
    "Step": "The time between two points of an imputed path.",
    "Driver": "Something that may change how soon an animal leaves a cell, or which way it goes.",
    "Term": "One coefficient of the model. Most drivers have one; a raster of classes has one for each class but "
    "the reference, with which the others are compared.",
    "Rate ratio": "How many times as fast, or as often, a move is made. 1 means no effect.",
    "Selection": "Steering toward a habitat. Its ratio is how many times as readily the animal moves into the better "
    "of two neighbouring cells as back out of it.",
    "Relative use": "How many times as much time an animal would spend in one cell as in another, in the long run. "
    "1 means no preference.",
    "Available": "The places where an animal's steps ended, or would have ended if turned by right angles.",
    "Curved response": "An effect that is not a straight line, such as a hump. Its best value is where the curve "
    "peaks, or where stays are longest. A smooth one bends only as much as the data support.",
    "Coefficient (β)": "A driver's effect on the logarithm of the rate of a move, for one unit of the driver. 0 means "
    "no effect.",
    "Intercept": "The logarithm of the moves per hour toward one neighbour, when every driver is zero.",
    "SE": "Standard error: how uncertain an estimate is.",
    "95 % interval": "The values that fit the data: 95 in 100 such intervals should hold the truth. A robust one "
    "allows for the animal keeping to a few places for reasons that the model does not know.",
    "Behavioural state": "Rest, or travel at one speed. An unbroken stretch in one state is a bout.",
    "Between SD": "How much the coefficient differs from animal to animal, as a standard deviation.",
    "New animal": "The range in which the coefficient of another animal from this population should fall.",
    "Lasso": "A method that picks out the useful drivers. A penalty on large coefficients sets the weak ones to zero.",
    "Utilisation": "The share of its time that an animal would spend in each cell in the long run.",
    "Seed": "The number that fixes the random paths. Another seed gives slightly different estimates.",
    "Censored": "Tracked time that the fit leaves out, because some driver was not known there and then, or a "
    "path had no way round a barrier.",
}
