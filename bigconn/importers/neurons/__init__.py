"""Single neurons, reconstructed whole and registered to an atlas."""
