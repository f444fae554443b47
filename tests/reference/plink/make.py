"""Writes PLINK's own file sets for one simulated VCF, and its counts of their alleles."""

import subprocess
from pathlib import Path

import numpy as np

# Chromosome, position, ID and ALT. REF is always A.
VARIANTS = [
    ("1", 100, "rs1", "G"),
    ("1", 200, "shared", "G"),
    ("1", 300, "shared", "G"),
    ("1", 400, ".", "G"),
    ("1", 400, ".", "T"),
    ("1", 500, '"open', "C"),
    ("1", 600, "5'", "C"),
    ("1", 700, "NA", "C"),
    ("X", 100, ".", "G"),
    ("MT", 100, ".", "G"),
]
# Twenty families, each with the same three IIDs.
SAMPLES = [f"f{family}_{member}" for family in range(20) for member in ('"a', "b'", "NA")]
counts = np.random.default_rng(0).binomial(2, 0.4, (len(VARIANTS), len(SAMPLES)))
counts[-1] = 2 * (counts[-1] > 0)
counts[[0, 3, 8], :6] = 0


def write_vcf(lines, n_samples):
    header = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split()  # noqa: SIM905
    rows = [["##fileformat=VCFv4.2"], header + SAMPLES[:n_samples]]
    for j in lines:
        (chromosome, position, name, alt), own = VARIANTS[j], counts[j, :n_samples]
        calls = [("0/0", "0/1", "1/1")[count] for count in own]
        alt = alt if own.any() else "."
        rows.append([chromosome, str(position), name, "A", alt, ".", ".", ".", "GT", *calls])
    Path("all.vcf").write_text("".join("\t".join(row) + "\n" for row in rows))


def run(program, out, *options):
    subprocess.run([program, *options, "--out", out, "--memory", "700", "--silent"], check=True)
    for end in ("log", "nosex"):
        Path(f"{out}.{end}").unlink(missing_ok=True)


for name, lines, n_samples in [("all", range(10), 60), ("few", [0, 2, 3, 4, 5, 6, 7, 8, 9], 6)]:
    write_vcf(lines, n_samples)
    for program in ("plink1.9", "plink2"):
        run(program, f"{name}_{program[5]}", "--vcf", "all.vcf", "--id-delim", "_", "--make-bed")
Path("all.vcf").unlink()
run("plink2", "all_2", "--bfile", "all_2", "--export", "A", "include-alt")
