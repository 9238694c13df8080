"""A heat pump and radiators for a block of flats with a gas boiler, sized for 400 scenarios of weather and prices.

In each scenario an operator splits the load between the heat pump and the boiler for the least bill. The owner also
pays for the equipment and for the carbon. All constants are modelling choices, not plant data.
"""

import numpy as np

from sensbilevel import Model, respond

ABOUT = {
    "description": "Design under uncertainty: a heat pump that an operator runs in each of 400 scenarios",
    "source": "Posed for this project",
    "n": 2,
    "m": 800,
    "reference": {"best": 65.409084, "note": "From SciPy alone, by experiments/heat_pump_reference.py."},
}

HOURS = 5000  # of heating in a year
ROOM = 20  # °C
WATER = 4.19  # kJ/(kg K)
BOILER_EFFICIENCY = 0.92
CARNOT_SHARE = 0.5
GAS_CARBON = 0.2e-3  # t/kWh
POWER_CARBON = 0.1e-3  # t/kWh


def draw(count):
    """Outdoor temperature in °C, load in kW, and the prices of power and gas in €/kWh."""
    weather, use, power, gas = np.random.RandomState(0).uniform(size=(count, 4)).T  # a stream that never changes
    outdoors = -12 + 26 * np.sqrt(weather)
    load = 10 * (18 - outdoors) * (0.85 + 0.3 * use)
    return outdoors, load, 0.14 + 0.22 * power, 0.06 + 0.04 * gas


def plant(rating, radiators, share, flow, outdoors, load):
    """The compressor's power, all power and the gas, in kW. The heat pump and the boiler heat one buffer tank."""
    heat = share * load
    tank = ROOM + 50 * (load / radiators) ** (1 / 1.3)  # radiators are rated at 50 K above the room
    approach = 2 + 3 * heat / rating  # K, in each exchanger, whose area is in proportion to the rating
    condensing = tank + heat / (WATER * flow) + approach
    evaporating = outdoors - approach
    compressor = heat * (condensing - evaporating) / (CARNOT_SHARE * (condensing + 273.15))
    return compressor, compressor + 0.004 * flow**3, (load - heat) / BOILER_EFFICIENCY


def build(scenarios=400):
    model = Model("HybridHeatPump")
    carbon_price = model.parameter("carbon_price", 150.0)  # €/t
    passed_on = model.parameter("passed_on", 0.0)  # the share of it that the operators pay
    rating = model.leader.variable("rating", lower=15, upper=120, start=40, unit="kW")
    radiators = model.leader.variable("radiators", lower=300, upper=1500, start=500, unit="kW")

    running = 0
    for i, (outdoors, load, power_price, gas_price) in enumerate(zip(*draw(scenarios))):
        operator = model.add_follower(f"operator{i}")
        share = operator.variable(f"share{i}", lower=0, upper=1, start=0.5)
        flow = operator.variable(f"flow{i}", lower=1, upper=12, start=5, unit="kg/s")
        compressor, power, gas = plant(rating, radiators, share, flow, outdoors, load)
        bill = power_price * power + gas_price * gas
        carbon = carbon_price * (POWER_CARBON * power + GAS_CARBON * gas)
        operator.subject_to(compressor <= rating, name=f"rating{i}")
        operator.minimize(bill + passed_on * carbon)
        running += HOURS * (bill + carbon) / scenarios

    capital = 260 * rating**0.85 + 6 * (radiators - 300)
    model.leader.minimize((capital + running) / 1000)  # k€ a year
    return model


def plot(result, figure, problem):
    """What the heat pump does in each scenario, and the yearly cost against its rating."""
    operation, design = figure.subplots(1, 2, width_ratios=(3, 2))
    outdoors, _, power_price, gas_price = draw(problem.m // 2)
    dots = operation.scatter(outdoors, power_price / gas_price, c=result.y[::2], cmap="viridis", vmin=0, vmax=1, s=16)
    figure.colorbar(dots, ax=operation, label="the heat pump's share of the load")
    operation.set(title="What each operator does", xlabel="outdoors (°C)", ylabel="price of power / price of gas")

    ratings = np.linspace(15, 120, 8)
    costs = [respond(problem, [rating, result["radiators"]]).objective for rating in ratings]
    design.plot(ratings, costs, ".-", color="#0072B2", label=f"radiators of {result['radiators']:.0f} kW")
    design.plot(result["rating"], result.objective, "*", color="#D55E00", markersize=14, label="optimum")
    design.set(title="The owner's cost", xlabel="compressor rating (kW)", ylabel="k€ a year")
    design.legend(fontsize=8)
