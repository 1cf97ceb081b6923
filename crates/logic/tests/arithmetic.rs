//! The circuit builders against plain arithmetic, for every input.

use fastrand::Rng;
use num_bigint::BigInt;
use p3_logic::{Bit, Circuit, Effort, Solver, Sum};

/// Calls `check` with each assignment of `inputs`, as a number, and a solver that holds it.
fn for_every(circuit: &Circuit, inputs: &[Bit], outputs: &[Bit], check: impl Fn(u64, &Solver)) {
    let mut solver = Solver::new(Effort::conflicts(1000));
    solver.include(circuit, outputs);
    for value in 0..1_u64 << inputs.len() {
        let fixed: Vec<_> = (0..).zip(inputs).map(|(n, bit)| bit.is(value >> n & 1 == 1)).collect();
        assert_eq!(solver.solve(circuit, &fixed), Ok(true));
        check(value, &solver);
    }
}

#[test]
fn sums_multiply_divide_and_shift_as_integers_do() {
    for seed in 0..60 {
        let (mut random, mut circuit) = (Rng::with_seed(seed), Circuit::default());
        let inputs: Vec<_> = (0..6).map(|_| circuit.input()).collect();
        let [a, b, c, d] = [(); 4].map(|()| random.i64(-9..10));
        let c = if seed % 4 == 0 { 0 } else { c };
        let linear = |word, factor: i64, constant: i64| {
            Sum::of_bits(word, Bit::FALSE).times(&factor.into()) + BigInt::from(constant).into()
        };
        let (left, right) = (linear(&inputs[..4], a, b), linear(&inputs[3..], c, d));
        let (quotient, rest) = left.quotient(&mut circuit, &right);
        let (product, shifted) =
            (left.product(&mut circuit, &right), left.shifted_right(&mut circuit, 2));
        let results = [quotient, rest, product, shifted, left - right].map(|sum| {
            let (mut word, negative) = sum.bits(&mut circuit);
            word.resize(64, negative);
            word
        });
        for_every(&circuit, &inputs, &results.concat(), |value, solver| {
            let (x, y) = ((value & 15) as i64 * a + b, (value >> 3) as i64 * c + d);
            let floor = if y == 0 { 0 } else { (x as f64 / y as f64).floor() as i64 };
            let expected = [floor, if y == 0 { 0 } else { x - floor * y }, x * y, x >> 2, x - y];
            assert_eq!(
                results.each_ref().map(|word| solver.number(word) as i64),
                expected,
                "{x}, {y}"
            );
        });
    }
}

#[test]
fn the_first_condition_that_holds_is_the_one_selected() {
    for seed in 0..60 {
        let (mut random, mut circuit) = (Rng::with_seed(seed), Circuit::default());
        let inputs: Vec<_> = (0..8).map(|_| circuit.input()).collect();
        // Long lists have more shapes than are told apart.
        let cubes: Vec<Vec<(u64, u64)>> = (0..if seed % 10 == 0 { 200 } else { 12 })
            .map(|_| {
                let alternatives = random.usize(1..3);
                let mut cube = || (random.u64(..256) | random.u64(..256), random.u64(..256));
                (0..alternatives).map(|_| cube()).collect()
            })
            .collect();
        let conditions = cubes.iter().map(|alternatives| {
            let cubes = alternatives.iter().map(|(mask, value)| {
                let fixed = (0..8).filter(|n| mask >> n & 1 == 1);
                circuit.all(fixed.map(|n| inputs[n].is(value >> n & 1 == 1)))
            });
            let cubes: Vec<_> = cubes.collect();
            circuit.any(cubes)
        });
        let conditions: Vec<_> = conditions.collect();
        let firsts = circuit.first_of(&conditions);
        let first = |input: u64| {
            cubes.iter().position(|any| any.iter().any(|(mask, value)| (input ^ value) & mask == 0))
        };
        for_every(&circuit, &inputs, &firsts, |input, solver| {
            let selected: Vec<_> = (0..firsts.len()).filter(|&n| solver.holds(firsts[n])).collect();
            assert_eq!(selected, Vec::from_iter(first(input)), "seed {seed}");
        });
        for (place, &bit) in firsts.iter().enumerate() {
            let reached = (0..256).any(|input| first(input) == Some(place));
            assert_eq!(circuit.can_hold(bit, Effort::conflicts(1000)), Ok(reached));
        }
    }
}
