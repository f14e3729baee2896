"""The agewatch daemon: running accounts of the life that power equipment has used."""
