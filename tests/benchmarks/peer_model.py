"""transformer-thermal-model on a saved profile. Prints the seconds that its calculation took, and the aged hours."""

import sys
import time

import numpy as np
import pandas as pd
from transformer_thermal_model.aging import days_aged
from transformer_thermal_model.cooler import CoolerType
from transformer_thermal_model.model import Model
from transformer_thermal_model.schemas import InputProfile, UserTransformerSpecifications
from transformer_thermal_model.transformer import PaperInsulationType, PowerTransformer


def main(path):
    load_pu, ambient_c = np.load(path)
    index = pd.date_range("2020-01-01", periods=len(load_pu), freq="min")
    profile = InputProfile.create(index, 1000 * load_pu, ambient_c)
    nameplate = UserTransformerSpecifications(
        load_loss=6000,
        no_load_loss=1000,
        nom_load_sec_side=1000,
        amb_temp_surcharge=0,
        top_oil_temp_rise=52,
        winding_oil_gradient=20,
        hot_spot_fac=1.3,
    )
    started = time.perf_counter()
    output = Model(profile, PowerTransformer(nameplate, CoolerType.ONAF)).run()
    aged_h = 24 * days_aged(output.hot_spot_temp_profile, PaperInsulationType.THERMAL_UPGRADED)
    print(time.perf_counter() - started, aged_h)


if __name__ == "__main__":
    main(sys.argv[1])
