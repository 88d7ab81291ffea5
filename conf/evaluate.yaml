defaults:
  - _common
  - _self_
  - data: uma
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

schedule: null # a shipped name, a file, a run or a sweep's folder; a list of them; or {label: file, ...}
detectors: null # as [search@4, kbest@8, ep, my_module.f]; null is the untrained APSM and lmmse
modulation: null # null is that of the schedule, or 16qam; a list gives each user its own
snr_db: [14, 18] # in dB; or one number, start:step:stop, or auto; the default grows if it shows nothing
ebn0_db: null # in place of snr_db; Eb/N0 = SNR / (users * bits * code rate)
refine: false # add points until those around each crossing of a target are 1 dB apart
split: test # val is for choosing between schedules

vectors: 1 # on each channel in a batch; more of them share the work on the matrix
target_errors: 1000 # a point ends when every detector has this many symbol errors
min_vectors: 10000 # the fewest vectors at a point
max_vectors: 100000 # the most vectors at a point
detail_vectors: 10000 # the first vectors also give the mutual information and the SER by layer

backend: auto # auto, native or torch
device: cpu # any torch device
extra_layers: 0 # past the learned ones, with values that converge
tolerance: null # stop the APSM family once an iterate moves no further than this
imports: [] # modules that define your own algorithms
merge: null # folders of finished runs or sweeps: add them up, and measure nothing
redraw: null # a results.json, a run or a sweep's folder: draw its plots, and measure nothing
over: null # a swept key, such as seed: show the mean over it, and the spread
x: null # a swept key, such as model.layers: also plot against it

link: uncoded # coded gives block error rates behind a 5G LDPC code
coded:
  rate: 0.75 # of the code
  ofdm_symbols: 24 # a codeword covers these on every subcarrier of a drop
  drops: 200 # each carries one codeword for each user
  decoder_iterations: 20 # in each outer iteration
  outer_iterations: 1 # of detector and decoder; more need detectors that take a prior

hydra:
  help:
    template: |
      Measure schedules and baselines on the same channels, symbols and noise.

      Examples (installed, the command is unfold-evaluate):
        python evaluate.py 'detectors=[search,ep,kbest]' modulation=64qam snr_db=auto
        python evaluate.py schedule=DIR data=trained 'detectors=[apsm_l1_tuned,ep]' snr_db=12:2:16
        python evaluate.py 'schedule=[DIR1,DIR2]' data=file data.path=H.mat
        python evaluate.py schedule=SWEEP data=trained over=seed x=model.layers style=ieee
        python evaluate.py experiment=paper_fig3
        python evaluate.py resume=DIR max_vectors=1000000
        python evaluate.py 'merge=[DIR1,DIR2]'
        python evaluate.py redraw=DIR/results.json

      Detectors: apsm, apsm_l1, apsm_l1_tuned, apsm_l2, lmmse, lmmse_biased, zf, sic, box, lama,
      oamp, oamp_df, ep, kbest, ml, sionna_ep, sionna_kbest; a shipped schedule, such as soft;
      or MODULE.FUNCTION.
      name@n sets the layers, the effort of search, the paths of guided or kbest, or the nodes of ml.
      Data: uma, umi, rma, iid, kronecker, correlated, scattered, file, trained.
      Experiments: paper_fig1, paper_fig2, paper_fig3, compare, coded, turbo, pilots, published.

      Set any of these keys, as key=value. The comments in conf/evaluate.yaml and in conf/data
      explain them; installed, conf/ is inside the package.

      $CONFIG
