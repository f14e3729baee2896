"""Gas dissolved in a transformer's oil.

`laboratory` judges samples and `monitor` follows an on-line monitor; their values never share a slope. `aspect` folds
both, `findings` says what each shows and which decides, `notes` qualifies that, and `views` shows it to people.
"""
