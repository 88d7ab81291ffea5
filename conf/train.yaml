defaults:
  - _common
  - _self_
  - data: uma
  - training: two_stage
  - model: apsm_l1
  - trainer: cpu
  - mix: null
  - callbacks: null
  - logger: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

init: null # start from a shipped name, a schedule, a checkpoint, a run, apsm_l1 or apsm_l1_tuned; it chooses the model
imports: [] # modules that define the algorithm of init
modulation: 16qam # bpsk, qpsk, 16qam, 64qam or 256qam
callbacks: {} # Lightning's, by name, each as {_target_: CLASS, ...}; or options of the group
logger: {} # likewise, Lightning's loggers beside TensorBoard

test: # the closing table; evaluate.yaml describes the keys
  snr_db: [14, 18] # the SNRs of the closing table, in dB
  seed: ${seed}
  vectors: 4
  target_errors: 1000
  min_vectors: 40000
  max_vectors: 120000
  detail_vectors: 0

hydra:
  help:
    template: |
      Train an unfolded MIMO detector, export its schedule, and compare it on test drops.

      Examples (installed, the command is unfold-train):
        python train.py                                  APSM-L1, 100 layers, on 3GPP UMa
        python train.py experiment=quick                 a first try, on iid channels
        python train.py model=apsm_plus model.layers=30 'training.snr_db=[10,16]'
        python train.py model=apsm_guided                the guided search, for coded links
        python train.py training=backprop                one stage alone; or training=smoothed
        python train.py data=file data.path=H.mat        your own channels
        python train.py init=guided data=file data.path=H.mat  fine-tune on them
        python train.py 'training.grow={by: 10}'         layer by layer
        python train.py callbacks=early_stopping logger=csv +trainer.max_time=00:01:00:00
        python train.py resume=DIR                       go on with a stopped run
        python train.py --multirun seed=0,1,2            a sweep

      Choose from these groups, as group=option:

        data        uma, umi, rma, iid, kronecker, correlated, scattered, file
        model       apsm_l1, apsm_l2, apsm, apsm_plus, apsm_soft, apsm_soft_inverse_free,
                    apsm_guided, apsm_search, apsm_stop, oampnet, mmnet_iid, gepnet
        training    two_stage, backprop, smoothed
        trainer     cpu, ddp, gpu
        callbacks   early_stopping, model_checkpoint, lr_monitor; or a list of them
        logger      csv
        mix         wide, robust, crowded, rayleigh: more systems to train on
        experiment  quick, ablation, growing, or the name of a shipped schedule, such as soft

      Set any of these keys, as key=value. The comments in conf/train.yaml and in the file of
      each group's option explain them; installed, conf/ is inside the package.

      $CONFIG
