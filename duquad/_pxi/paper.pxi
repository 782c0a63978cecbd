# Algorithm IDFOM to the letter.
