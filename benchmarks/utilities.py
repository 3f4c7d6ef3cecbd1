"""The tables of docs/rates.md on least rates and priced bits, in the paper's scenario.

python -m benchmarks.utilities [--method learned] [--quantizer fixed]
"""

import argparse
from typing import Any

import cfquant
from cfquant.evaluate.comparison import Comparison
from cfquant.files.written_tables import markdown

SCENARIO, CHANNELS = cfquant.Scenario(), 200
LEAST_RATES = ((512, 4), (512, 5), (512, 6), (1024, 7), (1024, 8), (1024, 10))
PRICES, BUDGETS = (0.1, 0.03, 0.01), [4 * round(64 * 2 ** (step / 4)) for step in range(15)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="shaped")
    parser.add_argument("--quantizer", default="matched")
    options = parser.parse_args()
    channel, ours = SCENARIO.draw(CHANNELS, seed=0)[:, 0], options.method

    def compared(texts: list[str], budgets: list[int], **keywords: Any) -> Comparison:
        keywords |= {"power": SCENARIO.power, "noise": SCENARIO.noise}
        methods = dict(zip(texts, texts, strict=True))
        return cfquant.compare(methods, channel, budgets, quantizer=options.quantizer, **keywords)

    rivals, rows = ["bcd+max-min+passes", "shaped+max-min"], []
    even = compared(rivals, [512, 1024]).se
    for budget, least in LEAST_RATES:
        tables = [compared([ours], [budget], min_rate=least).se[ours][0]]
        tables += [even[name][int(budget == 1024)] for name in rivals]
        rows.append([str(budget), str(least)])
        for se in tables:
            shares = (se >= least).all(-1).double().mean(), (se >= least).double().mean()
            rows[-1].append("{:.1%} / {:.1%} / {:.1f}".format(*shares, se.sum(-1).mean()))
    print(markdown(["Btot", "min_rate", ours, *rivals], rows), end="\n\n")

    fixed, rows = compared([ours], BUDGETS), []
    spent = [row["used"] for row in fixed.rows()]
    for price in PRICES:
        result = compared([ours], [10**6], bit_price=price)
        nets = [se.value - price * bits for se, bits in zip(fixed.sum_se(ours), spent, strict=True)]
        net, best = result.metrics["net_se"][ours][0], max(nets)
        cells = price, f"{next(result.rows())['used']:.0f}", net.text(1), BUDGETS[nets.index(best)]
        rows.append([*map(str, cells), f"{best:.1f}", f"{net.value / best:.3f}"])
    header = ["bit_price", "mean Btot", "net SE", "best fixed Btot", "its net SE", "ratio"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
