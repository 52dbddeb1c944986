"""How the data choose λ, λ', t and the ridge, and calibrate the scores, within one scan."""
